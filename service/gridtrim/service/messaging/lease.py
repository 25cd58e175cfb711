"""The lease under which one of a grid's estimators publishes.

It is one key, changed only by compare-and-set. The holder writes each frame's time there before it
publishes that frame. So a former holder cannot publish, and its successor knows where to continue.
No two clocks are compared: a standby takes over when it has seen no write for the lease's length.
"""

import asyncio
import logging
import math
import secrets
from contextlib import suppress
from typing import Literal

from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue
from pydantic import BaseModel

from gridtrim.schemas.errors import InputError
from gridtrim.service.clock import uptime_s
from gridtrim.service.live.leadership import Leadership, PendingResult, new_epoch
from gridtrim.service.live.service import Service
from gridtrim.service.messaging.connection import NATS_ERRORS, SHUTDOWN_S
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.messaging.stores import JetStreamStores
from gridtrim.service.monitoring.logs import log

KEY = "lease"
RENEWALS = 6  # in one length of the lease; a standby polls as often
SAFE_SHARE = 0.9  # without a renewal, the holder stops publishing this far into the lease


class LeaseRecord(BaseModel):
    """The value of the lease's key."""

    version: Literal[1] = 1
    holder: str | None = None  # none once it is released
    epoch: int = 0
    model: str = ""
    time: float | None = None  # of the last frame that was admitted
    position: int = 0  # how far the stream had been read when that frame closed


class Lease(Leadership):
    """Leadership through JetStream: the last record seen, and until when this process holds it."""

    def __init__(
        self, link: NatsLink, stores: JetStreamStores, service: Service, length_s: float
    ) -> None:
        self.epoch, self.known = 0, asyncio.Event()
        self._link, self._stores, self._service, self._length = link, stores, service, length_s
        self._name, self._lock = secrets.token_hex(8), asyncio.Lock()
        self._keys: KeyValue | None = None
        self._record = self._inherited = self._at_start = LeaseRecord()
        self._revision, self._changed_at, self._held_until = 0, 0.0, -math.inf
        self._was_active: bool | None = None
        self._active_model, self._is_released = service.model.hash, False

    def is_held(self) -> bool:
        return uptime_s() < self._held_until

    def was_published(self, pending: PendingResult) -> bool:
        return self._covers(self._at_start, pending)

    async def admit(self, pending: PendingResult) -> bool:
        async with self._lock:
            if not self.is_held() or self._covers(self._inherited, pending):
                return False
            frame = {"time": pending.result.estimate.time, "position": pending.position}
            try:
                await self._write(self._record.model_copy(update=frame))
            except NATS_ERRORS as error:
                self._held_until = -math.inf
                await self._link.report_error(error)
            if self.is_held():
                self._inherited = self._at_start = LeaseRecord()
            return self.is_held()

    async def release(self) -> None:
        """Give the lease up, so that a standby need not wait for it to expire."""
        with suppress(*NATS_ERRORS):
            async with asyncio.timeout(SHUTDOWN_S), self._lock:
                self._is_released = True
                if self.is_held():
                    await self._write(self._record.model_copy(update={"holder": None}))

    def _covers(self, record: LeaseRecord, pending: PendingResult) -> bool:
        """Whether the record says that this frame has been published.

        A frame that is far older than the record's, but closed after it, is from a restarted feed.
        """
        if record.time is None or (older := record.time - pending.result.estimate.time) < 0:
            return False
        max_skew = self._service.intake.framing.max_skew
        return pending.position <= record.position or older <= 2 * max_skew

    async def maintain(self) -> None:
        """Renew the lease while it is held, and otherwise watch for a chance to take it."""
        try:
            self._keys = (await self._stores.open()).keys
            self._changed_at = uptime_s()  # the holder may have lost NATS too
            while True:
                async with self._lock:
                    if not self._is_released:
                        await (self._write(self._record) if self.is_held() else self._watch())
                self._log_role()
                await asyncio.sleep(self._length / RENEWALS)
        finally:
            self._log_role()

    async def _watch(self) -> None:
        assert self._keys is not None
        try:
            entry = await self._keys.get(KEY)
            record = LeaseRecord.model_validate_json(entry.value or b"{}")
            revision = entry.revision or 0
        except KeyNotFoundError as error:  # someone may have deleted the key
            record = self._record.model_copy(update={"holder": None})
            revision = error.entry.revision if error.entry else 0
        if revision != self._revision:
            self._revision, self._changed_at = revision, uptime_s()
        if not self.known.is_set():
            self._at_start = record
            self.known.set()
        if record.holder == self._name:  # our write succeeded, but its answer was lost
            await self._write(record)
            return
        self._record, self._active_model = record, record.model or self._active_model
        if record.holder is None or uptime_s() - self._changed_at >= self._length:
            self._inherited, self.epoch = record, new_epoch(max(record.epoch, self.epoch))
            await self._write(record.model_copy(update={"holder": self._name, "epoch": self.epoch}))

    async def _write(self, record: LeaseRecord) -> None:
        assert self._keys is not None
        record = record.model_copy(update={"model": self._service.model.hash})
        sent = uptime_s()
        try:
            stored = record.model_dump_json().encode()
            self._revision = await self._keys.update(KEY, stored, self._revision)
        except KeyWrongLastSequenceError:
            self._held_until = -math.inf
            return
        was_held, self._record = self.is_held(), record
        self._held_until = sent + SAFE_SHARE * self._length if record.holder else -math.inf
        if not was_held:
            self._service.publisher.put()

    def _log_role(self) -> None:
        if self.known.is_set() and self._was_active != (is_active := self.is_held()):
            self._was_active = is_active
            if is_active:
                log(logging.INFO, "active", "this estimator publishes", epoch=self.epoch)
            else:
                log(logging.WARNING, "standby", "this estimator does not hold the lease")

    async def follow_model(self) -> None:
        """When the active estimator has another model, a standby reads its own files again."""
        service, seen = self._service, self._active_model
        while self._active_model == seen:
            differs = not self.is_held() and seen != service.model.hash
            service.metrics.model_differs.set(differs)
            await asyncio.sleep(self._length / RENEWALS)
        if not self.is_held() and self._active_model != service.model.hash:
            with suppress(InputError):  # it has been logged
                await service.reload()
            if self._active_model != service.model.hash:
                cause = "the active estimator has another network or points file than this one"
                log(logging.WARNING, "model_differs", cause, active=self._active_model)
