"""Take live messages into the frame buffer, and submit each frame that closes."""

import asyncio
import logging
from collections.abc import AsyncIterator, Awaitable, Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import Reason
from gridtrim.service.clock import uptime_s
from gridtrim.service.intake.buffer import ClosedFrame, FrameBuffer
from gridtrim.service.intake.decoder import RtuReport, SnapshotDecoder, joined
from gridtrim.service.intake.messages import (
    Reject,
    group_plain,
    has_many_points,
    parse_strictly,
    snapshots_in_steps,
    split_by_points,
)
from gridtrim.service.live.priority import FramePriority
from gridtrim.service.monitoring.logs import LogThrottle, log
from gridtrim.service.monitoring.metrics import EstimatorMetrics

TICK_S = 0.02  # how soon a frame closes once its wait has run out: a hundredth of the usual scan
YIELD_EVERY = 500  # snapshots or rejections between yields to the event loop: a few milliseconds
BURST_MESSAGES = 50  # so many arrive together only in a burst, or when the intake is behind
GIVE_WAY_AFTER = 20_000  # rejections in one message: the rest of it can wait for the frames
MIN_BATCH = 4  # fewer messages are quicker one by one
LISTED_PROBLEMS = 20  # enough to show a feed's author each kind of mistake
# The metric for each field of `IntakeCounts`.
_COUNTERS = {
    "reports": ("snapshots", "Snapshots taken in"),
    "late": ("late_snapshots", "Snapshots that came after their frame, and entered the next"),
    "restamped": ("restamped_snapshots", "Snapshots from a wrong clock"),
    "rewinds": ("time_rewinds", "Times that the field time of most RTUs went back"),
}


@dataclass
class MessageOutcome:
    """What became of one message: the fields of `schemas.snapshots.Receipt`, without pydantic."""

    accepted: int = 0
    rejected: int = 0
    problems: list[dict[str, str]] = field(default_factory=list)

    def reject(self, reason: Reason, cause: str) -> None:
        self.rejected += 1
        if len(self.problems) < LISTED_PROBLEMS:
            self.problems.append({"reason": reason, "message": cause})


class LiveIntake:
    """The decoder and the frame buffer of the running service."""

    def __init__(
        self,
        points: Points,
        framing: FrameSettings,
        metrics: EstimatorMetrics,
        submit: Callable[[ClosedFrame], None],
        arrival: Callable[[], float] = uptime_s,
        priority: FramePriority | None = None,
    ) -> None:
        """`arrival` says when the message in hand arrived."""
        self._arrival, self.last_arrival = arrival, 0.0
        self.points, self.framing, self.decoder = points, framing, SnapshotDecoder(points)
        self.buffer = FrameBuffer(points, framing, uptime_s)
        counts = self.buffer.counts  # a reload passes them on to the next buffer
        for count, (name, text) in _COUNTERS.items():
            metrics.counter_function(name, text, partial(getattr, counts, count))
        self._metrics, self._submit, self._throttle = metrics, submit, LogThrottle()
        self._until_yield, self._rewinds, self._overflow = YIELD_EVERY, 0, 0
        self._priority = priority or FramePriority()

    async def receive(self, message: bytes) -> MessageOutcome:
        outcome, arrival = MessageOutcome(), self._arrival()
        reject = self._rejecting_into(outcome)
        async for snapshots in snapshots_in_steps(message, reject, self._priority.give_way):
            async for _, report in self._decoded(snapshots, outcome, reject, reject):
                self.buffer.add(report)
                self.last_arrival = arrival
        if not self.buffer.is_filling:
            self._close_frames()
        if not outcome.accepted:
            await asyncio.sleep(0)  # a flood of bad messages must not starve the other tasks
        return outcome

    async def pass_on(
        self, message: bytes, store: Callable[[list[Any]], Awaitable[None]]
    ) -> MessageOutcome:
        """Give `store` the snapshots that `receive` would accept, with the same outcome."""
        outcome = MessageOutcome()
        refuse = self._rejecting_into(outcome)
        async for snapshots in snapshots_in_steps(message, refuse, self._priority.give_way):
            # Bad values in an accepted snapshot are counted later, when it is received.
            decoded = self._decoded(snapshots, outcome, outcome.reject, refuse)
            if accepted := [snapshot async for snapshot, _ in decoded]:
                await store(accepted)
        return outcome

    async def _decoded(
        self, snapshots: list[Any], outcome: MessageOutcome, reject: Reject, refuse: Reject
    ) -> AsyncIterator[tuple[Any, RtuReport]]:
        """The snapshots that can be used, with their reports."""
        for snapshot in snapshots:
            before = outcome.rejected
            if has_many_points(snapshot):
                report = await self._decode_in_parts(snapshot, outcome, reject, refuse)
            else:
                report = self.decoder.report(snapshot, reject, refuse)
            if report:
                outcome.accepted += 1
                yield snapshot, report
            self._until_yield -= 1 + outcome.rejected - before
            if self._until_yield <= 0:
                await self._yield_to_loop(outcome.rejected)

    async def _decode_in_parts(
        self, snapshot: Any, outcome: MessageOutcome, reject: Reject, refuse: Reject
    ) -> RtuReport | None:
        decoder, parts = self.decoder, []
        for part in split_by_points(snapshot):
            if not (report := decoder.report(part, reject, refuse)):
                return None
            parts.append(report)
            await self._yield_to_loop(outcome.rejected)
        if decoder is not self.decoder:  # the model was reloaded meanwhile
            return await self._decode_in_parts(snapshot, outcome, reject, refuse)
        return joined(parts)

    async def receive_all(
        self, messages: list[bytes], on_progress: Callable[[int, bool], None] = lambda *_: None
    ) -> None:
        """Take messages in order, in bulk where they allow it.

        `on_progress` gets a message's index before a frame can close with it, and whether all of
        that message is in the buffer.
        """
        end = 0
        if len(messages) >= BURST_MESSAGES:
            self._priority.note_burst()
        for is_plain, count in group_plain(messages):
            start, end = end, end + count
            if is_plain and count >= MIN_BATCH and self._add_batch(messages[start:end]):
                on_progress(end - 1, True)
                if not self.buffer.is_filling:
                    self._close_frames()
                self._until_yield -= count
                if self._until_yield <= 0:
                    await self._yield_to_loop()
                continue
            for index in range(start, end):
                on_progress(index, False)
                await self.receive(messages[index])
                on_progress(index, True)

    async def _yield_to_loop(self, rejected: int = 0) -> None:
        self._until_yield = YIELD_EVERY
        await (self._priority.give_way() if rejected > GIVE_WAY_AFTER else asyncio.sleep(0))

    def _add_batch(self, messages: list[bytes]) -> bool:
        arrival, reports = self._arrival(), self.decoder.reports(parse_strictly(messages))
        if reports is None or not self.buffer.add_all(reports):
            return False
        self.last_arrival = arrival
        return True

    def _rejecting_into(self, outcome: MessageOutcome) -> Reject:
        def reject(reason: Reason, cause: str) -> None:
            self.reject(reason, cause)
            outcome.reject(reason, cause)

        return reject

    def reject(self, reason: Reason, cause: str, count: int = 1) -> None:
        self._metrics.rejected[reason].inc(count)
        self._throttle.warn("rejected", reason, cause)

    def replace(self, points: Points, decoder: SnapshotDecoder) -> None:
        """Switch to other points. Each point keeps the value that is held under its name."""
        self.buffer.settle()
        self._close_frames()
        checkpoint, counts = self.buffer.checkpoint(), self.buffer.counts
        self.points, self.decoder = points, decoder
        self.buffer = FrameBuffer(points, self.framing, uptime_s, counts=counts)
        self.buffer.resume(checkpoint)

    async def tick(self) -> None:
        """Close the frames whose wait has run out, for ever."""
        while True:
            await asyncio.sleep(TICK_S)
            try:
                self._close_frames()
                self._report_buffer()
            except Exception:  # with no ticks, a frame that misses an RTU would never close
                log(logging.ERROR, "intake_error", "a frame could not be closed", trace=True)

    def _close_frames(self) -> None:
        for frame in self.buffer.ready():
            self._submit(frame)

    def _report_buffer(self) -> None:
        counts = self.buffer.counts
        if counts.overflow > self._overflow:
            cause = "snapshots were dropped from a frame that is full; check their times"
            self.reject("overflow", cause, counts.overflow - self._overflow)
        if counts.rewinds > self._rewinds:
            self._throttle.warn("rewind", "time", "field time went back; tracking starts afresh")
        self._overflow, self._rewinds = counts.overflow, counts.rewinds
