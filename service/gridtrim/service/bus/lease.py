"""The lease under which one of a grid's estimators publishes.

It is one key, changed only by compare-and-set. Its holder writes each frame's time there before it
publishes that frame. So a deposed one cannot publish, and a successor knows where to go on. No two
clocks are compared: a rival takes over when it has seen no write for the lease's length.
"""

import asyncio
import logging
import math
import secrets
import time
from contextlib import suppress
from typing import Literal

from nats.js.errors import KeyNotFoundError, KeyWrongLastSequenceError
from nats.js.kv import KeyValue
from pydantic import BaseModel

from gridtrim.schemas.errors import InputError
from gridtrim.service.bus.connection import BUS_ERRORS, PARTING_S
from gridtrim.service.bus.link import Link
from gridtrim.service.bus.vault import Vault
from gridtrim.service.live.runner import Made
from gridtrim.service.live.service import Service
from gridtrim.service.live.tenure import Tenure, new_epoch
from gridtrim.service.logs import log

KEY = "lease"
BEATS = 6  # renewals, and a rival's looks, in one length of the lease
SAFE_SHARE = 0.9  # the holder stands down this far into it


class Claim(BaseModel):
    version: Literal[1] = 1
    holder: str | None = None  # none once it is released
    epoch: int = 0
    model: str = ""
    time: float | None = None  # of the last frame that was admitted ...
    position: int = 0  # ... and how far the stream had been read when it closed


class Lease(Tenure):
    def __init__(self, link: Link, vault: Vault, service: Service, length_s: float) -> None:
        self.epoch, self.known = 0, asyncio.Event()
        self._link, self._vault, self._service, self._length = link, vault, service, length_s
        self._name, self._lock = secrets.token_hex(8), asyncio.Lock()
        self._keys: KeyValue | None = None
        self._claim = self._inherited = self._at_start = Claim()
        self._revision, self._changed_at, self._held_until = 0, 0.0, -math.inf
        self._was_active: bool | None = None
        self._rival_model, self._is_released = service.model.hash, False
        service.herald.tenure = self
        link.jobs += [self._keep, self._follow_model]

    def is_held(self) -> bool:
        return time.monotonic() < self._held_until

    def was_seen(self, made: Made) -> bool:
        return self._covers(self._at_start, made)

    async def admit(self, made: Made) -> bool:
        async with self._lock:
            if not self.is_held() or self._covers(self._inherited, made):
                return False
            frame = {"time": made.publication.estimate.time, "position": made.position}
            try:
                await self._write(self._claim.model_copy(update=frame))
            except BUS_ERRORS as error:
                self._held_until = -math.inf
                await self._link.complain(error)
            if self.is_held():
                self._inherited = self._at_start = Claim()
            return self.is_held()

    async def release(self) -> None:
        """So that a standby need not wait."""
        with suppress(*BUS_ERRORS):
            async with asyncio.timeout(PARTING_S), self._lock:
                self._is_released = True
                if self.is_held():
                    await self._write(self._claim.model_copy(update={"holder": None}))

    def _covers(self, claim: Claim, made: Made) -> bool:
        """A frame far older than the claim's, and closed after it, is of a restarted feed."""
        if claim.time is None or (older := claim.time - made.publication.estimate.time) < 0:
            return False
        return made.position <= claim.position or older <= 2 * self._service.intake.framing.max_skew

    async def _keep(self) -> None:
        try:
            self._keys = (await self._vault.open()).keys
            self._changed_at = time.monotonic()  # the holder could not reach the bus either
            while True:
                async with self._lock:
                    if not self._is_released:
                        await (self._write(self._claim) if self.is_held() else self._watch())
                self._announce()
                await asyncio.sleep(self._length / BEATS)
        finally:
            self._announce()

    async def _watch(self) -> None:
        assert self._keys is not None
        try:
            entry = await self._keys.get(KEY)
            claim, revision = Claim.model_validate_json(entry.value or b"{}"), entry.revision or 0
        except KeyNotFoundError as error:  # it may have been deleted by hand
            claim = self._claim.model_copy(update={"holder": None})
            revision = error.entry.revision if error.entry else 0
        if revision != self._revision:
            self._revision, self._changed_at = revision, time.monotonic()
        if not self.known.is_set():
            self._at_start = claim
            self.known.set()
        if claim.holder == self._name:  # a write whose answer was lost leaves the tenure unbroken
            await self._write(claim)
            return
        self._claim, self._rival_model = claim, claim.model or self._rival_model
        if claim.holder is None or time.monotonic() - self._changed_at >= self._length:
            self._inherited, self.epoch = claim, new_epoch(max(claim.epoch, self.epoch))
            await self._write(claim.model_copy(update={"holder": self._name, "epoch": self.epoch}))

    async def _write(self, claim: Claim) -> None:
        assert self._keys is not None
        claim, sent = claim.model_copy(update={"model": self._service.model.hash}), time.monotonic()
        try:
            stored = claim.model_dump_json().encode()
            self._revision = await self._keys.update(KEY, stored, self._revision)
        except KeyWrongLastSequenceError:
            self._held_until = -math.inf
            return
        was_held, self._claim = self.is_held(), claim
        self._held_until = sent + SAFE_SHARE * self._length if claim.holder else -math.inf
        if not was_held:
            self._service.herald.put()

    def _announce(self) -> None:
        if self.known.is_set() and self._was_active != (is_active := self.is_held()):
            self._was_active = is_active
            if is_active:
                log(logging.INFO, "active", "this estimator publishes", epoch=self.epoch)
            else:
                log(logging.WARNING, "standby", "this estimator does not hold the lease")

    async def _follow_model(self) -> None:
        """When the active estimator has another model, a standby reads its own files again."""
        service, seen = self._service, self._rival_model
        while self._rival_model == seen:
            differs = not self.is_held() and seen != service.model.hash
            service.metrics.model_differs.set(differs)
            await asyncio.sleep(self._length / BEATS)
        if not self.is_held() and self._rival_model != service.model.hash:
            with suppress(InputError):  # it has been logged
                await service.reload()
            if self._rival_model != service.model.hash:
                cause = "the active estimator has another network or points file than this one"
                log(logging.WARNING, "model_differs", cause, active=self._rival_model)
