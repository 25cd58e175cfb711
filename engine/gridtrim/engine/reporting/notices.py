"""Collect a frame's warnings, and what they make of its status."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from gridtrim.engine.problem.estimate import Notice, Status
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.topology.buses import BusLabels

MISLABELLED = "unit_or_sign"
DISTRUSTED = (
    MISLABELLED,
    "breakdown",
    "ambiguous",
    "settling",
    "frozen",
)  # their buses are doubted
HOLD_S = 900.0  # meters' errors repeat, so only other flows are new evidence against a doubt
NO_ROWS = np.zeros(0, np.int64)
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
        return self._labels.named(buses)

    def add(self, code: str, message: str, buses: Ints) -> None:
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
        self.warnings.append(Notice(code, message, ids, since))
        self.doubted[buses] |= code in DISTRUSTED

    def hold(self, blamed: Ints = NO_ROWS, questioned: Ints = NO_ROWS) -> None:
        """Have later frames repeat the last warning, while these rows are left out."""
        self.warnings[-1] = replace(
            self.warnings[-1],
            held_until=self._time + HOLD_S,
            blamed=tuple(blamed.tolist()),
            questioned=tuple(questioned.tolist()),
        )

    def buses_of(self, notices: Sequence[Notice]) -> Mask:
        return np.isin(self._labels.id, [bus for notice in notices for bus in notice.buses])

    def buses_with(self, code: str) -> Mask:
        return self.buses_of([notice for notice in self.warnings if notice.code == code])

    def has_had(self, code: str) -> bool:
        return any(notice.code == code for notice in self._earlier)

    def had(self, code: str) -> Mask:
        """The buses that had this warning in the last frame."""
        return self.buses_of([notice for notice in self._earlier if notice.code == code])

    def in_breakdown(self, buses: Ints) -> bool:
        return bool(self.buses_with("breakdown")[buses].any())

    def repeat(self, held: Sequence[Notice]) -> None:
        """Add those that this frame's own lasting warnings do not cover."""
        own = [notice for notice in self.warnings if notice.held_until > -np.inf]
        covered = {bus for notice in own for bus in notice.buses}
        blamed = {row for notice in own for row in notice.blamed}
        held = [
            n for n in held if not (covered.issuperset(n.buses) and blamed.issuperset(n.blamed))
        ]
        if held:
            self.warnings += held
            self.doubted |= self.buses_of(held)

    def status(self) -> Status:
        codes = {notice.code for notice in self.warnings}
        if "breakdown" in codes:
            return "breakdown"
        return "degraded" if self.is_degraded or not codes.isdisjoint(DEGRADING) else "ok"
