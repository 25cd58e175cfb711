"""Intake through a stream: resume from a checkpoint, and catch up beside the present."""

import asyncio
import logging
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from nats.js.api import StreamInfo
from nats.js.errors import BadObjectMetaError, DigestMismatchError, NotFoundError

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.bus import subjects
from gridtrim.service.bus.connection import BUS_ERRORS, FLUSH_S, RETRY_S, describe
from gridtrim.service.bus.link import Job, Link
from gridtrim.service.bus.reader import read
from gridtrim.service.bus.storing import payloads, store
from gridtrim.service.bus.vault import Stores, Vault
from gridtrim.service.intake.buffer import FrameBuffer
from gridtrim.service.intake.kept import packed, unpacked
from gridtrim.service.intake.messages import snapshots_in
from gridtrim.service.live.service import Service
from gridtrim.service.logs import log

CHECKPOINT, CHECKPOINT_S = "intake", 15.0  # a quarter of the shortest retention
# A backlog within these is read in under a second, so it goes first, and its frames are made.
IN_ORDER_MESSAGES, IN_ORDER_BYTES = 30_000, 16 * 2**20
BACKFILL_TURN = 50  # messages between turns for the present, which takes ten times as many


class _Backfill:
    """A stretch of the stream, read into a buffer of its own that makes no results."""

    def __init__(self, service: Service, until: int) -> None:
        intake = service.intake
        self.position, self.until, self._decoder = service.position, until, intake.decoder
        self.buffer = FrameBuffer(intake.points, intake.framing, clock=None)
        self.buffer.resume(intake.buffer.kept())

    async def take(self, messages: list[bytes], positions: Sequence[int]) -> bool:
        for message, position in zip(messages, positions, strict=True):
            await self._take_one(message, position)
            if position >= self.until:
                return False
        return True

    async def _take_one(self, message: bytes, position: int) -> None:
        for snapshot in snapshots_in(message, _ignore):
            if report := self._decoder.report(snapshot, _ignore):
                self.buffer.add(report)
                for _ in self.buffer.ready():
                    await asyncio.sleep(0)
        self.position = position
        if position % BACKFILL_TURN == 0:
            await asyncio.sleep(0)


def _ignore(*_: object) -> None:
    """What was wrong with a message long ago is no news."""


class DurableIntake:
    def __init__(
        self, link: Link, vault: Vault, service: Service, ask: Job, first: list[asyncio.Event]
    ) -> None:
        """`ask` interrogates the feeds. No snapshot is read until the events `first` are set."""
        self._link, self._vault, self._service = link, vault, service
        self._ask, self._first = ask, first
        self._stream: str | None = None  # its time of creation: one made anew counts from 1 again
        self._backfill: _Backfill | None = None
        self._whole = self._saved = 0  # the positions up to which all is taken, and checkpointed
        service.store = self._store
        link.jobs += [self._follow, self._catch_up, self._checkpoint]

    async def finish(self) -> None:
        with suppress(*BUS_ERRORS, GridtrimError):
            async with asyncio.timeout(FLUSH_S * self._link.client.is_connected):
                await self._save()

    async def _store(self, snapshots: list[Any]) -> None:
        client, subject = self._link.client, subjects.scada(self._link.grid, "http")
        if not snapshots:
            return
        try:
            if not client.is_connected:
                raise ConnectionError("it is not connected")
            await store(client, [(subject, p) for p in payloads(snapshots, client.max_payload)])
        except BUS_ERRORS as error:
            raise GridtrimError(
                f"the bus did not store it ({describe(error)}); send it again"
            ) from None

    async def _follow(self) -> None:
        service, stores = self._service, await self._vault.open()
        for event in self._first:
            await event.wait()
        info = await stores.context.stream_info(self._vault.stream)
        service.position = self._whole  # a message may have been broken off with its connection
        if self._stream is None:
            await self._restore(stores, str(info.created))
        elif self._stream != str(info.created) or info.state.last_seq < service.position:
            service.position, self._backfill, service.is_catching_up = 0, None, False
        self._stream = str(info.created)
        self._skip_to_the_present(info)
        self._whole = service.position
        await self._ask()
        await read(self._link.client, stores.context, self._vault.stream, self._whole, self._take)

    async def _restore(self, stores: Stores, stream: str) -> None:
        try:
            async with asyncio.timeout(CHECKPOINT_S):
                saved = (await stores.objects.get(CHECKPOINT)).data or b""
            kept, its_stream, position = await asyncio.to_thread(unpacked, saved)
        except NotFoundError:
            return
        except (InputError, DigestMismatchError, BadObjectMetaError) as error:
            log(logging.ERROR, "checkpoint_refused", f"{error}; reading the stream from its start")
            return
        self._service.intake.buffer.resume(kept)
        self._service.position = self._saved = position if its_stream == stream else 0
        log(logging.INFO, "resumed", f"resumed after snapshot {position:,} of the stream")

    def _skip_to_the_present(self, info: StreamInfo) -> None:
        service, state = self._service, info.state
        if (lost := state.first_seq - 1 - service.position) > 0:
            service.metrics.expired.inc(lost)
            log(logging.WARNING, "intake_gap", f"{lost:,} messages left the stream unread")
            service.position += lost
        behind = state.last_seq - service.position
        size = behind * state.bytes / max(state.messages, 1)
        if behind > IN_ORDER_MESSAGES or (size > IN_ORDER_BYTES and behind > 1):
            # The last message is left for the present, so that a live frame shows the outcome.
            self._backfill = self._backfill or _Backfill(service, 0)
            self._backfill.until = service.position = state.last_seq - 1
            service.is_catching_up = True
            log(logging.WARNING, "catching_up", f"reading {behind:,} messages beside the present")

    async def _take(self, messages: list[bytes], positions: Sequence[int]) -> bool:
        def reach(index: int, is_whole: bool) -> None:
            self._service.position = positions[index]
            if is_whole:
                self._whole = positions[index]

        await self._service.intake.receive_all(messages, reach)
        return True

    async def _catch_up(self) -> None:
        while (backfill := self._backfill) is None:
            await asyncio.sleep(RETRY_S / 10)
        context = (await self._vault.open()).context
        await read(self._link.client, context, self._vault.stream, backfill.position, backfill.take)
        if backfill is self._backfill and backfill.position >= backfill.until:
            backfill.buffer.settle()
            self._service.intake.buffer.fill_in(backfill.buffer.kept())
            self._backfill, self._service.is_catching_up = None, False
            log(logging.INFO, "caught_up", "every stored snapshot has been read")

    async def _checkpoint(self) -> None:
        await asyncio.sleep(CHECKPOINT_S)
        while not await self._save():
            await asyncio.sleep(RETRY_S)

    async def _save(self) -> bool:
        """False if the moment is wrong: snapshots wait for their time to be settled."""
        service, stream, position = self._service, self._stream, self._whole
        if not (stream and service.is_active) or self._backfill or position == self._saved:
            return True
        if not service.intake.buffer.is_settled:
            return False
        checkpoint = await asyncio.to_thread(packed, service.intake.buffer.kept(), stream, position)
        await (await self._vault.open()).objects.put(CHECKPOINT, checkpoint)
        self._saved = position
        return True
