"""Live messages in, closed frames out."""

import asyncio
import logging
import time
from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

from gridtrim.engine.measurements.points import Points
from gridtrim.schemas.settings import FrameSettings
from gridtrim.schemas.snapshots import Reason
from gridtrim.service.intake.buffer import ClosedFrame, FrameBuffer, Tally
from gridtrim.service.intake.decoder import Decoder
from gridtrim.service.intake.messages import Reject, documents_of, snapshots_in, stretches
from gridtrim.service.live.metrics import Metrics
from gridtrim.service.logs import Throttle, log

TICK_S = 0.02  # how soon a frame closes once its wait has run out: a hundredth of the usual scan
TURN = 500  # snapshots between turns for the event loop's other work: a few milliseconds
TOGETHER = 4  # fewer messages are quicker one by one
LISTED_PROBLEMS = 20  # enough to show a feed's author each kind of mistake


@dataclass
class Outcome:
    """What became of one message: `schemas.snapshots.Receipt`, without its cost."""

    accepted: int = 0
    rejected: int = 0
    problems: list[dict[str, str]] = field(default_factory=list)

    def reject(self, reason: Reason, cause: str) -> None:
        self.rejected += 1
        if len(self.problems) < LISTED_PROBLEMS:
            self.problems.append({"reason": reason, "message": cause})


class Intake:
    def __init__(
        self,
        points: Points,
        framing: FrameSettings,
        metrics: Metrics,
        tally: Tally,
        submit: Callable[[ClosedFrame], None],
    ) -> None:
        self.points, self.framing, self.decoder = points, framing, Decoder(points)
        self.buffer = FrameBuffer(points, framing, time.monotonic, tally=tally)
        self._metrics, self._submit, self._throttle = metrics, submit, Throttle()
        self._until_turn, self._rewinds, self._overflow = TURN, 0, 0

    async def receive(self, message: bytes, reject: Reject | None = None) -> int:
        """Gives the number of snapshots that it took."""
        reject, taken = reject or self.reject, 0
        for snapshot in snapshots_in(message, reject):
            if report := self.decoder.report(snapshot, reject):
                self.buffer.add(report)
                taken += 1
            self._until_turn -= 1
            if self._until_turn <= 0:
                await self._give_way()
        if not self.buffer.is_filling:
            self._close_frames()
        if not taken:
            await asyncio.sleep(0)  # a flood of rubbish must leave the other tasks their turn
        return taken

    async def receive_all(
        self, messages: list[bytes], reach: Callable[[int, bool], None] = lambda *_: None
    ) -> None:
        """`reach` hears a message's index before a frame can close with it, and if it is all in."""
        end = 0
        for is_plain, count in stretches(messages):
            start, end = end, end + count
            if is_plain and count >= TOGETHER and self._took(messages[start:end]):
                reach(end - 1, True)
                if not self.buffer.is_filling:
                    self._close_frames()
                self._until_turn -= count
                if self._until_turn <= 0:
                    await self._give_way()
                continue
            for index in range(start, end):
                reach(index, False)
                await self.receive(messages[index])
                reach(index, True)

    async def _give_way(self) -> None:
        self._until_turn = TURN
        await asyncio.sleep(0)

    def _took(self, messages: list[bytes]) -> bool:
        reports = self.decoder.reports(documents_of(messages))
        return reports is not None and self.buffer.add_all(reports)

    async def answer(self, message: bytes) -> Outcome:
        """Receive it, with a receipt."""
        outcome = Outcome()
        outcome.accepted = await self.receive(message, self._noting(outcome))
        return outcome

    def _noting(self, outcome: Outcome) -> Reject:
        def reject(reason: Reason, cause: str) -> None:
            self.reject(reason, cause)
            outcome.reject(reason, cause)

        return reject

    async def check(self, message: bytes) -> tuple[Outcome, list[Any]]:
        """What `receive` would make of it, and the snapshots that it would take."""
        outcome, taken = Outcome(), []
        refuse = self._noting(outcome)
        for count, snapshot in enumerate(snapshots_in(message, refuse), 1):
            # What is wrong within a snapshot that is taken is counted when that is received.
            if self.decoder.report(snapshot, outcome.reject, refuse):
                taken.append(snapshot)
            if count % TURN == 0:
                await asyncio.sleep(0)
        outcome.accepted = len(taken)
        return outcome, taken

    def reject(self, reason: Reason, cause: str, count: int = 1) -> None:
        self._metrics.rejected[reason].inc(count)
        self._throttle.warn("rejected", reason, cause)

    def replace(self, points: Points, decoder: Decoder) -> None:
        """Go on with other points. Each keeps what is held under its name."""
        self.buffer.settle()
        self._close_frames()
        kept, tally = self.buffer.kept(), self.buffer.tally
        self.points, self.decoder = points, decoder
        self.buffer = FrameBuffer(points, self.framing, time.monotonic, tally=tally)
        self.buffer.resume(kept)

    async def tick(self) -> None:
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
        tally = self.buffer.tally
        if tally.overflow > self._overflow:
            cause = "snapshots were dropped from a frame that is full; check their times"
            self.reject("overflow", cause, tally.overflow - self._overflow)
        if tally.rewinds > self._rewinds:
            self._throttle.warn("rewind", "time", "field time went back; tracking starts afresh")
        self._overflow, self._rewinds = tally.overflow, tally.rewinds
