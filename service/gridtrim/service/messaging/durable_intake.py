"""Take snapshots through a JetStream stream, resuming from a checkpoint after a restart."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from functools import partial
from typing import Any

from nats.js.api import ObjectMeta, ObjectMetaOptions, StreamInfo
from nats.js.errors import BadObjectMetaError, DigestMismatchError, NotFoundError

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.intake.buffer import FrameBuffer
from gridtrim.service.intake.checkpoint import pack_checkpoint, unpack_checkpoint
from gridtrim.service.intake.messages import snapshots_in_steps
from gridtrim.service.live.intake import LiveIntake
from gridtrim.service.live.service import Service
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import FLUSH_S, NATS_ERRORS, RETRY_S, describe
from gridtrim.service.messaging.link import Job, NatsLink
from gridtrim.service.messaging.sending import payloads, store
from gridtrim.service.messaging.stores import JetStreamStores, OpenStores
from gridtrim.service.messaging.stream_reader import Take, read_stream, surviving_position
from gridtrim.service.monitoring.logs import log

CHECKPOINT, CHECKPOINT_S = "intake", 15.0  # a quarter of the shortest retention
CHUNK_BYTES = 128 * 2**10  # of a checkpoint, unless the server's max_payload is less
# A backlog within these limits takes under a second, so it is read in order and estimated.
IN_ORDER_MESSAGES, IN_ORDER_BYTES = 30_000, 16 * 2**20
BACKFILL_YIELD_EVERY = 50  # messages; a tenth of the live intake's, which goes first


class _Backfill:
    """A long backlog, which is read beside the live intake into a buffer that makes no results."""

    def __init__(self, intake: LiveIntake, position: int) -> None:
        self.position, self.until, self._decoder = position, 0, intake.decoder
        self.buffer = FrameBuffer(intake.points, intake.framing, clock=None)
        self.buffer.resume(intake.buffer.checkpoint())

    async def take(self, messages: list[bytes], positions: Sequence[int], _: int) -> bool:
        for message, position in zip(messages, positions, strict=True):
            await self._take_one(message, position)
            if position >= self.until:
                return False
        return True

    async def _take_one(self, message: bytes, position: int) -> None:
        async for snapshots in snapshots_in_steps(message, _ignore, partial(asyncio.sleep, 0)):
            for snapshot in snapshots:
                if report := self._decoder.report(snapshot, _ignore):
                    self.buffer.add(report)
                    for _ in self.buffer.ready():
                        await asyncio.sleep(0)
        self.position = position
        if position % BACKFILL_YIELD_EVERY == 0:
            await asyncio.sleep(0)


def _ignore(*_: object) -> None:
    """Errors in old messages are not reported."""


class DurableIntake:
    """The service's position in the stream, its checkpoint, and any backlog that is being read."""

    def __init__(
        self,
        link: NatsLink,
        stores: JetStreamStores,
        service: Service,
        interrogate: Job,
        prerequisites: list[asyncio.Event],
    ) -> None:
        """No snapshot is read until every event in `prerequisites` is set."""
        self._link, self._stores, self._service = link, stores, service
        self._interrogate, self._prerequisites = interrogate, prerequisites
        self._stream: str | None = None  # its time of creation, since a new stream counts from 1
        self._backfill: _Backfill | None = None
        self._fully_read = self._saved = 0  # the positions that are fully read, and checkpointed
        self._read_until_us: int | None = None  # when the server stored the last message read
        self.position = 0
        self.jobs: list[Job] = [self._follow, self._catch_up, self._checkpoint]

    @property
    def is_catching_up(self) -> bool:
        return self._backfill is not None

    async def finish(self) -> None:
        with suppress(*NATS_ERRORS, GridtrimError):
            async with asyncio.timeout(FLUSH_S * self._link.client.is_connected):
                await self._save()

    async def store(self, snapshots: list[Any]) -> None:
        client, subject = self._link.client, subjects.scada(self._link.grid, "http")
        pieces = await asyncio.to_thread(lambda: list(payloads(snapshots, client.max_payload)))
        try:
            if not client.is_connected:
                raise ConnectionError("it is not connected")
            await store(client, [(subject, piece) for piece in pieces])
        except NATS_ERRORS as error:
            raise GridtrimError(
                f"NATS did not store it ({describe(error)}); send it again"
            ) from None

    async def _follow(self) -> None:
        opened = await self._stores.open()
        for event in self._prerequisites:
            await event.wait()
        info = await opened.context.stream_info(self._stores.stream)
        self.position = self._fully_read  # a lost connection may have interrupted a message
        if self._stream is None:
            await self._restore(opened, str(info.created))
            info = await opened.context.stream_info(self._stores.stream)  # as late as that is
        elif self._stream != str(info.created):
            self.position, self._backfill = 0, None
        await self._check_position(opened, info)
        self._stream = str(info.created)
        self._skip_to_the_present(info)
        self._fully_read = self.position
        await self._interrogate()
        await self._read(opened, self._fully_read, self._take)

    async def _read(self, opened: OpenStores, after: int, take: Take) -> None:
        await read_stream(self._link.client, opened.context, self._stores.stream, after, take)

    async def _restore(self, opened: OpenStores, stream: str) -> None:
        try:
            async with asyncio.timeout(CHECKPOINT_S):
                saved = await opened.objects.get(CHECKPOINT)
            unpacked = await asyncio.to_thread(unpack_checkpoint, saved.data or b"")
        except NotFoundError:
            return
        except (InputError, DigestMismatchError, BadObjectMetaError) as error:
            log(logging.ERROR, "checkpoint_refused", f"{error}; reading the stream from its start")
            return
        (checkpoint, its_stream, position), until = unpacked, saved.info.description or ""
        self._read_until_us = int(until) if until.isdecimal() else None
        self._service.intake.buffer.resume(checkpoint)
        self.position = self._saved = position if its_stream == stream else 0
        log(logging.INFO, "resumed", f"resumed after snapshot {position:,} of the stream")

    async def _check_position(self, opened: OpenStores, info: StreamInfo) -> None:
        """Servers differ in what they do with a position past the end, so none is asked for one."""
        kept = await surviving_position(opened.context, info, self.position, self._read_until_us)
        if kept < self.position:
            message = f"the stream has lost its messages after {kept:,}; reading on from there"
            log(logging.WARNING, "stream_truncated", message, position=self.position)
            self.position, self._saved = kept, 0
            if self._backfill and self._backfill.until > kept:
                self._backfill.until = kept
                if self._backfill.position >= kept:
                    self._backfill = None

    def _skip_to_the_present(self, info: StreamInfo) -> None:
        state = info.state
        if (lost := state.first_seq - 1 - self.position) > 0:
            self._service.metrics.expired.inc(lost)
            self._service.metrics.last_loss.set_to_current_time()
            log(logging.WARNING, "intake_gap", f"{lost:,} messages left the stream unread")
            self.position += lost
        behind = state.last_seq - self.position
        size = behind * state.bytes / max(state.messages, 1)
        if behind > IN_ORDER_MESSAGES or (size > IN_ORDER_BYTES and behind > 1):
            # The live intake reads the last message, so that a frame closes and shows the state.
            self._backfill = self._backfill or _Backfill(self._service.intake, self.position)
            self._backfill.until = self.position = state.last_seq - 1
            self._read_until_us = None
            log(logging.WARNING, "catching_up", f"reading {behind:,} messages beside the present")

    async def _take(self, messages: list[bytes], positions: Sequence[int], stored_us: int) -> bool:
        self._read_until_us = stored_us

        def on_progress(index: int, is_complete: bool) -> None:
            self.position = positions[index]
            if is_complete:
                self._fully_read = positions[index]

        await self._service.intake.receive_all(messages, on_progress)
        return True

    async def _catch_up(self) -> None:
        while (backfill := self._backfill) is None:
            await asyncio.sleep(RETRY_S / 10)
        await self._read(await self._stores.open(), backfill.position, backfill.take)
        if backfill is self._backfill and backfill.position >= backfill.until:
            backfill.buffer.settle()
            self._service.intake.buffer.fill_in(backfill.buffer.checkpoint())
            self._backfill = None
            log(logging.INFO, "caught_up", "every stored snapshot has been read")

    async def _checkpoint(self) -> None:
        await asyncio.sleep(CHECKPOINT_S)
        while not await self._save():
            await asyncio.sleep(RETRY_S)

    async def _save(self) -> bool:
        """Store a checkpoint if one is due. False if it must wait for unconfirmed reports."""
        service, stream, position = self._service, self._stream, self._fully_read
        if not (stream and service.is_active) or self._backfill or position == self._saved:
            return True
        if not service.intake.buffer.is_settled:
            return False
        checkpoint = service.intake.buffer.checkpoint()
        chunks = ObjectMetaOptions(max_chunk_size=min(CHUNK_BYTES, self._link.client.max_payload))
        meta = ObjectMeta(description=str(self._read_until_us or ""), options=chunks)
        stored = await asyncio.to_thread(pack_checkpoint, checkpoint, stream, position)
        await (await self._stores.open()).objects.put(CHECKPOINT, stored, meta)
        self._saved = position
        return True
