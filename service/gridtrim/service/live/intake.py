"""Take live messages into the frame buffer, and submit each frame that closes."""

import asyncio
import logging
from collections.abc import Callable
from dataclasses import dataclass, field
from functools import partial
from typing import Any

from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import Reason
from gridtrim.service.clock import uptime_s
from gridtrim.service.intake.buffer import ClosedFrame, FrameBuffer
from gridtrim.service.intake.decoder import SnapshotDecoder
from gridtrim.service.intake.messages import Reject, group_plain, parse_strictly, snapshots_in
from gridtrim.service.monitoring.logs import LogThrottle, log
from gridtrim.service.monitoring.metrics import EstimatorMetrics

TICK_S = 0.02  # how soon a frame closes once its wait has run out: a hundredth of the usual scan
YIELD_EVERY = 500  # snapshots between yields to the event loop: a few milliseconds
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

    async def receive(self, message: bytes, reject: Reject | None = None) -> int:
        """Take one message. Returns the number of snapshots that were accepted."""
        reject, taken = reject or self.reject, 0
        arrival = self._arrival()
        for snapshot in snapshots_in(message, reject):
            if report := self.decoder.report(snapshot, reject):
                self.buffer.add(report)
                self.last_arrival, taken = arrival, taken + 1
            self._until_yield -= 1
            if self._until_yield <= 0:
                await self._yield_to_loop()
        if not self.buffer.is_filling:
            self._close_frames()
        if not taken:
            await asyncio.sleep(0)  # a flood of bad messages must not starve the other tasks
        return taken

    async def receive_all(
        self, messages: list[bytes], on_progress: Callable[[int, bool], None] = lambda *_: None
    ) -> None:
        """Take messages in order, in bulk where they allow it.

        `on_progress` gets a message's index before a frame can close with it, and whether all of
        that message is in the buffer.
        """
        end = 0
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

    async def _yield_to_loop(self) -> None:
        self._until_yield = YIELD_EVERY
        await asyncio.sleep(0)

    def _add_batch(self, messages: list[bytes]) -> bool:
        arrival, reports = self._arrival(), self.decoder.reports(parse_strictly(messages))
        if reports is None or not self.buffer.add_all(reports):
            return False
        self.last_arrival = arrival
        return True

    async def receive_with_outcome(self, message: bytes) -> MessageOutcome:
        """As `receive`, but also list what was rejected."""
        outcome = MessageOutcome()
        outcome.accepted = await self.receive(message, self._rejecting_into(outcome))
        return outcome

    def _rejecting_into(self, outcome: MessageOutcome) -> Reject:
        def reject(reason: Reason, cause: str) -> None:
            self.reject(reason, cause)
            outcome.reject(reason, cause)

        return reject

    async def check(self, message: bytes) -> tuple[MessageOutcome, list[Any]]:
        """The outcome that `receive` would have, and the snapshots that it would accept."""
        outcome, taken = MessageOutcome(), []
        refuse = self._rejecting_into(outcome)
        for count, snapshot in enumerate(snapshots_in(message, refuse), 1):
            # Bad values in an accepted snapshot are counted later, when it is received.
            if self.decoder.report(snapshot, outcome.reject, refuse):
                taken.append(snapshot)
            if count % YIELD_EVERY == 0:
                await asyncio.sleep(0)
        outcome.accepted = len(taken)
        return outcome, taken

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
