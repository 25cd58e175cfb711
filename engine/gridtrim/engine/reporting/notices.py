"""Collect a frame's warnings, and what they make of its status."""

from collections.abc import Callable, Sequence

import numpy as np

from gridtrim.engine.problem.estimate import Notice, Status
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.runtime.wording import listed
from gridtrim.engine.topology.buses import BusLabels

MISLABELLED = "unit_or_sign"
DISTRUSTED = (MISLABELLED, "breakdown", "ambiguous", "settling")  # codes whose buses are doubted
HOLD_S = 120.0  # noise can take a doubt just past its margin, which is no new evidence
DEGRADING = (*DISTRUSTED, "unobservable", "pseudo")


class Notices:
    """A frame's warnings so far, and the buses that they put in doubt."""

    def __init__(
        self,
        labels: BusLabels,
        time: float,
        earlier: Sequence[Notice],
        external: Sequence[int] = (),
    ) -> None:
        """`external` are areas."""
        self._external = np.isin(labels.area, external) if external else None
        self._labels, self._time, self._earlier = labels, time, earlier
        self._since: dict[tuple[str, int | None], float] | None = None
        self.warnings: list[Notice] = []
        self.is_degraded = False  # for a reason that no code tells
        self.doubted = np.zeros(len(labels.id), bool)

    def internal(self, buses: Ints) -> Ints:
        return buses if self._external is None else buses[~self._external[buses]]

    def place(self, buses: Ints) -> str:
        return listed(np.unique(self._labels.id[buses]).tolist(), "bus", "buses")

    def add(self, code: str, message: str, buses: Ints, is_held: bool = False) -> None:
        """It keeps the start time of the last frame's warning of this code at any of its buses."""
        if code in DEGRADING and len(buses) and not len(self.internal(buses)):
            self.doubted[buses] |= code in DISTRUSTED
            code = "external"
        if self._since is None:
            self._since = {
                (n.code, bus): n.since for n in self._earlier for bus in n.buses or [None]
            }
        ids = tuple(np.unique(self._labels.id[buses]).tolist())
        since = min(self._since.get((code, bus), self._time) for bus in ids or [None])
        self.warnings.append(
            Notice(code, message, ids, since, self._time + HOLD_S if is_held else -np.inf)
        )
        self.doubted[buses] |= code in DISTRUSTED

    def held_doubts(self, changed: Callable[[], Mask]) -> list[Notice]:
        """The last frame's doubts that still stand: recent, and at no bus where things changed."""
        recent = [notice for notice in self._earlier if self._time < notice.held_until]
        ids = set(self._labels.id[changed()].tolist()) if recent else set()
        return [notice for notice in recent if ids.isdisjoint(notice.buses)]

    def buses_of(self, notices: list[Notice]) -> Mask:
        return np.isin(self._labels.id, [bus for notice in notices for bus in notice.buses])

    def repeat(self, held: list[Notice]) -> None:
        """Add those that this frame's own warnings do not cover."""
        for notice in held:
            if not self.doubted[buses := self.buses_of([notice])].all():
                self.warnings.append(notice)
                self.doubted |= buses

    def status(self) -> Status:
        codes = {notice.code for notice in self.warnings}
        if "breakdown" in codes:
            return "breakdown"
        return "degraded" if self.is_degraded or not codes.isdisjoint(DEGRADING) else "ok"
