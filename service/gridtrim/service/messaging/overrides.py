"""Share the overrides through one JetStream key, so that a grid's estimators have the same."""

import asyncio
import logging

from nats.js.errors import KeyNotFoundError

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.live.overrides import (
    Overrides,
    OverrideStore,
    decode_overrides,
    encode_overrides,
)
from gridtrim.service.messaging.connection import NATS_ERRORS, RETRY_S, describe
from gridtrim.service.messaging.stores import JetStreamStores
from gridtrim.service.monitoring.logs import log

KEY = "overrides"


class SharedOverrides:
    """The revision of that key, and the local store that follows it."""

    def __init__(self, stores: JetStreamStores, local: OverrideStore) -> None:
        self.known = asyncio.Event()
        self._stores, self._local, self._revision = stores, local, 0

    async def share(self, overrides: Overrides) -> None:
        try:
            keys = (await self._stores.open()).keys
            self._revision = await keys.update(KEY, encode_overrides(overrides), self._revision)
        except TimeoutError:  # `follow` puts it in force if it was stored after all
            cause = "NATS has not confirmed it, and it may still take effect; see /v1/overrides"
            raise GridtrimError(cause) from None
        except NATS_ERRORS as error:
            raise GridtrimError(f"NATS did not store it ({describe(error)}); try again") from None

    async def follow(self) -> None:
        keys = (await self._stores.open()).keys
        while True:
            async with self._local.lock:
                try:
                    entry = await keys.get(KEY)
                except KeyNotFoundError as error:  # a new bucket starts with our list
                    self._revision = error.entry.revision if error.entry else 0
                    if overrides := self._local.in_force():
                        await self.share(overrides)
                else:
                    await self._adopt(entry.value or b"{}", entry.revision or 0)
            self.known.set()
            await asyncio.sleep(RETRY_S)

    async def _adopt(self, stored: bytes, revision: int) -> None:
        if revision != self._revision:
            self._revision = revision
            try:
                await self._local.adopt(decode_overrides(stored, f"the key {KEY!r} in JetStream"))
            except InputError as error:
                log(logging.ERROR, "overrides_refused", str(error))
