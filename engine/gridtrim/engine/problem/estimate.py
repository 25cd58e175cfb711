"""What the estimator makes of one frame, in the users' units. NaN stands for "not known"."""

from collections.abc import Callable
from dataclasses import dataclass
from enum import IntEnum
from typing import Literal, NamedTuple

import numpy as np

from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Branches
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask
from gridtrim.engine.runtime.budget import Timing
from gridtrim.engine.topology.buses import BusLabels
from gridtrim.schemas.audit import Audit

Status = Literal["ok", "degraded", "breakdown", "failed"]


class BusQuality(IntEnum):
    """Like every enumeration here, it is published as its name in lower case."""

    GOOD = 0
    DOUBTED = 1
    PSEUDO = 2
    UNOBSERVABLE = 3
    DEAD = 4


class Verdict(IntEnum):
    """What became of a point in one frame."""

    GOOD = 0  # an analog that was checked and used; a status that was believed
    OUTLIER = 1
    QUESTIONABLE = 2
    UNTESTED = 3  # used, but nothing can check it
    MISSING = 4  # an analog with no usable reading
    UNUSED = 5  # read, but no part of the fit: an incomplete sum, an unobservable place
    PSEUDO = 6  # a forecast that fills a gap
    SETTLING = 7  # left out because it is older than a status change
    ASSUMED = 8  # a status that is invalid or was never reported; a tap held at its last reading


class Cause(IntEnum):
    """Why an outlier is wrong, as far as its reading shows."""

    NONE = 0
    GROSS_ERROR = 1
    IMPLAUSIBLE = 2
    ZERO = 3
    REVERSED = 4
    WRONG_UNIT = 5
    FROZEN = 6
    RTU_ZERO = 7
    RTU_REVERSED = 8
    RTU_SCALED = 9
    RTU_FROZEN = 10


class Stage(IntEnum):
    """The step of the method that first left an outlier out."""

    NONE = 0  # one of another method, or a tap reading that the analogs contradict
    PLAUSIBILITY = 1
    JUMP = 2
    SUBSYSTEM = 3
    POCKET = 4


@dataclass(frozen=True)
class BusState:
    """Each bus's voltage and injection, and how far to trust them."""

    labels: BusLabels
    vm_pu: Floats
    va_deg: Floats
    p_mw: Floats
    q_mvar: Floats
    island: Ints  # counted from 1; 0 for a bus that is unobservable or dead
    quality: Ints
    sd: Floats | None = None  # on request, (buses, 4): the standard deviations of vm, va, p and q


@dataclass(frozen=True)
class BranchState:
    """Rows are the network's branches, and columns their (from, to) ends."""

    closed: Mask
    p_mw: Floats
    q_mvar: Floats
    loading: Floats  # of each branch, in per cent of its rating, at the end with more MVA
    sd: Floats | None = None  # on request, (branches, end, P or Q): standard deviations


@dataclass(frozen=True)
class EquipmentState:
    """Arrays run over the network's tables. Powers are in MVA, and NaN where not known."""

    node_bus: Ints  # the row in `BusState`; for a node on no bus, the bus that it would join
    node_attached: Mask
    switch_closed: Mask
    shunt_closed: Mask  # its own status, and its node is attached
    generator_power: Complexes  # produced
    load_power: Complexes  # consumed
    generator_quality: Ints  # its bus's; doubted at best where only a sum with others is known
    load_quality: Ints
    branches: Branches  # with the taps as they were read, and the corrections that were applied
    shunt_admittance: Complexes  # likewise, in per unit; 0 for one that is not connected


@dataclass(frozen=True)
class PointState:
    """One entry per point. Values are in the point's unit, after its scale and offset."""

    measured: Floats
    estimated: Floats
    score: Floats  # |measured - estimated| in sigma
    verdict: Ints
    cause: Ints  # of an outlier
    since: Floats  # the time of the frame in which it became an outlier
    found_by: Ints  # the stage, if it is one


def is_believed(points: Points, state: PointState, chosen: Ints) -> Mask:
    """Of the chosen points. One that is no part of the fit is, unless its RTU has failed."""
    verdict = state.verdict[chosen]
    failed = np.zeros(len(points.rtu_names), bool)
    failed[points.rtu[state.cause >= Cause.RTU_ZERO]] = True
    unchecked = (verdict == Verdict.UNUSED) & ~failed[points.rtu[chosen]]
    return np.asarray((verdict == Verdict.GOOD) | (verdict == Verdict.UNTESTED) | unchecked)


@dataclass(frozen=True)
class TopologyError:
    """A status that the analogs contradict."""

    element_type: str  # branch, switch or shunt
    element: int  # its row, from 1
    reported: str
    estimated: str
    applied: bool
    certain: bool = True  # it has no alternatives, and lies in no breakdown
    alternatives: tuple[tuple[str, int], ...] = ()  # elements whose status may be the wrong one
    forced: bool = False  # the reported status is an operator's override

    @property
    def is_in_breakdown(self) -> bool:
        return not (self.certain or self.alternatives)


@dataclass(frozen=True)
class ModelError:
    """A branch's or a shunt's parameter that the analogs contradict."""

    element: int  # its row, from 1
    parameter: str  # ratio, shift, reactance, resistance or susceptance
    unit: str
    modelled: float  # by the file, or the tap's reading
    estimated: float
    sigma: float
    at_limit: bool
    identifiable: bool
    applied: bool
    since: float
    element_type: str = "branch"  # or shunt


@dataclass(frozen=True)
class Notice:
    """A warning."""

    code: str
    message: str
    buses: tuple[int, ...]  # ids
    since: float
    held_until: float = -np.inf  # a doubt is repeated until then, unless the readings change
    blamed: tuple[int, ...] = ()  # of such a doubt: the rows that the estimate leaves out ...
    questioned: tuple[int, ...] = ()  # ... and those that are questionable


class ViolationKind(IntEnum):
    """Which limit is passed."""

    OVERLOAD = 0
    OVERVOLTAGE = 1
    UNDERVOLTAGE = 2


class Violations(NamedTuple):
    """Columns over the limits that the estimate is beyond, the worst first."""

    kind: Ints
    element: Ints  # the id of the branch or the bus
    row: Ints  # in `BranchState` or `BusState`
    value: Floats  # in MVA or pu
    limit: Floats
    certain: Mask
    since: Floats


_NO_INTS, _NO_FLOATS = np.zeros(0, np.int64), np.zeros(0)
NO_VIOLATIONS = Violations(
    _NO_INTS, _NO_INTS, _NO_INTS, _NO_FLOATS, _NO_FLOATS, np.zeros(0, bool), _NO_FLOATS
)


class Witness(NamedTuple):
    """A row of the fit that checks a rejected meter. Values are in that meter's unit."""

    points: Ints  # none for a zero injection
    bus: int  # its id
    implied: float  # the value of the rejected meter's quantity at which this row fits exactly
    sigma: float
    share: float  # of the weight of all that checks it


class Rejection(NamedTuple):
    """Why a meter is left out: what outvotes it, and what would have to be wrong instead."""

    sigma: float  # of the estimate of its quantity
    witnesses: list[Witness]
    instead: list[Witness]  # none if no few of them would explain the readings
    extra_cost: float  # of that explanation, on the scale of the objective


@dataclass(frozen=True)
class Subsystem:
    """A cycle or a radial branch, and how much bad data it can outvote."""

    kind: Literal["cyclic", "radial"]
    buses: list[int]  # ids, in order around the cycle
    branches: list[int]  # ids
    meters: int
    surplus: int  # the smaller of the P and Q surplus; -1 if its own meters cannot observe it
    tolerated: int  # bad P meters, and as many Q meters, that it outvotes whatever their size
    outliers: int


@dataclass(frozen=True)
class Solve:
    """The work that a frame took, and how well its readings fit."""

    iterations: int
    objective: float
    subsystems: int
    searched: int  # subsystems whose plain fit failed
    pockets: int
    scale: float  # the noise that the meters show, over the noise that their sigmas claim
    model_spread: float = 0.0  # the relative standard deviation of the reactances allowed for


@dataclass(frozen=True)
class Estimate:
    """All that is published of one frame."""

    time: float
    status: Status
    buses: BusState
    branches: BranchState
    points: PointState
    topology_errors: tuple[TopologyError, ...]
    warnings: tuple[Notice, ...]
    solve: Solve
    timing_ms: Timing
    equipment: Callable[[], EquipmentState]  # computed on request, from any thread
    subsystems: Callable[[], list[Subsystem]]  # likewise
    audit: Callable[[], Audit]  # likewise, and once for each topology and set of available meters
    rejection: Callable[[int], Rejection | None]  # likewise, of a point that is an outlier
    model_errors: tuple[ModelError, ...] = ()
    violations: Violations = NO_VIOLATIONS
