"""What a grid keeps in JetStream: a stream of snapshots, a bucket of keys, and a checkpoint."""

import asyncio
from typing import NamedTuple

from nats.errors import NoRespondersError
from nats.js import JetStreamContext
from nats.js.api import KeyValueConfig, ObjectStoreConfig, StreamConfig
from nats.js.errors import BucketNotFoundError, NotFoundError, ServiceUnavailableError
from nats.js.kv import KeyValue
from nats.js.object_store import ObjectStore

from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.settings import StreamSettings
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.link import NatsLink

REQUEST_S = 2.0  # a cluster that is electing a leader never answers, so a longer wait is useless


class OpenStores(NamedTuple):
    """The JetStream context, the key-value bucket and the object store of one connection."""

    context: JetStreamContext
    keys: KeyValue
    objects: ObjectStore


class JetStreamStores:
    """The names and settings of a grid's stores."""

    def __init__(self, link: NatsLink, settings: StreamSettings) -> None:
        self.stream, self.settings = f"GRIDTRIM_{link.grid}", settings
        self._link, self._bucket, self._lock = link, f"gridtrim_{link.grid}", asyncio.Lock()

    async def open(self) -> OpenStores:
        """Create what is missing. Each job calls it again, since a server may come back empty."""
        context = self._link.client.jetstream(timeout=REQUEST_S)
        async with self._lock:
            try:
                await self._declare_stream(context)
            except (NoRespondersError, ServiceUnavailableError):
                cause = "JetStream does not answer; is nats-server running with --jetstream?"
                raise GridtrimError(cause) from None
            return OpenStores(context, await self._keys(context), await self._objects(context))

    async def _declare_stream(self, context: JetStreamContext) -> None:
        settings = self.settings
        ours = settings.retention_s, settings.retention_mb * 2**20, settings.bus_replicas
        try:
            config, declare = (await context.stream_info(self.stream)).config, context.update_stream
        except NotFoundError:
            config = StreamConfig(name=self.stream, subjects=[subjects.all_scada(self._link.grid)])
            config.duplicate_window, declare = 1, context.add_stream
        if (config.max_age, config.max_bytes, config.num_replicas) != ours:
            config.max_age, config.max_bytes, config.num_replicas = ours
            await declare(config)

    async def _keys(self, context: JetStreamContext) -> KeyValue:
        try:
            await self._replicate(context, f"KV_{self._bucket}")
            return await context.key_value(self._bucket)
        except (NotFoundError, BucketNotFoundError):
            config = KeyValueConfig(self._bucket, replicas=self.settings.bus_replicas, direct=False)
            return await context.create_key_value(config)

    async def _objects(self, context: JetStreamContext) -> ObjectStore:
        try:
            await self._replicate(context, f"OBJ_{self._bucket}")
            return await context.object_store(self._bucket)
        except (NotFoundError, BucketNotFoundError):
            config = ObjectStoreConfig(self._bucket, replicas=self.settings.bus_replicas)
            return await context.create_object_store(self._bucket, config)

    async def _replicate(self, context: JetStreamContext, stream: str) -> None:
        config = (await context.stream_info(stream)).config
        if config.num_replicas != self.settings.bus_replicas:
            config.num_replicas = self.settings.bus_replicas
            await context.update_stream(config)
