"""The parts of the latest result, as the HTTP routes give them."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from gridtrim.schemas.audit import Audit, Island, Strength
from gridtrim.schemas.results import Heading, Notice, Outlier, State, TopologyError, Violation

MAX_PAGE = 10_000  # about 2 MB of points
_LAG = "seconds by which the field time is behind the service's clock; null for a recording"


class View(Heading):
    """The heading of the latest result, with its age and its lag."""

    age_s: float = Field(description="seconds since this result was made, on the service's clock")
    stale: bool = Field(description="no result has followed for several scans")
    stale_after_s: float
    lag_s: float | None = Field(None, description=_LAG)
    lagging: bool = Field(False, description="the lag was over its limit when this result was made")


class StateView(State, View):
    """Voltages, injections and flows."""


class OutliersView(View):
    """The meters that are wrong, in doubt or unchecked."""

    outliers: list[Outlier]
    questionable: list[str]
    untested: list[str]


class WarningsView(View):
    """The warnings of the latest result."""

    warnings: list[Notice]


class ViolationsView(View):
    """The limits that the latest estimate is beyond, the worst first."""

    violations: list[Violation]
    rated_branches: int = Field(description="with none, no overload can be found")
    limited_buses: int = Field(description="those with a voltage limit")


class OpenBranch(BaseModel):
    """A branch that is open at one end or both."""

    id: int
    name: str
    from_closed: bool
    to_closed: bool


class OpenSwitch(BaseModel):
    """A switch that is open."""

    id: int
    name: str


class TopologyView(View):
    """The islands, and the statuses that are open, assumed or wrong."""

    islands: list[Island]
    dead_buses: list[int]
    unobservable_buses: list[int]
    open_branches: list[OpenBranch] = Field(description="open at one end or both")
    open_switches: list[OpenSwitch]
    assumed_statuses: list[str]
    topology_errors: list[TopologyError]


class Subsystem(Strength):
    """A subsystem, with its count of outliers in this frame."""

    outliers: int


class SubsystemsView(Audit, View):
    """Every subsystem, and the audit of the meters that have readings."""

    subsystems: list[Subsystem]


class PointRow(BaseModel):
    """A point's reading, estimate and verdict, in its unit, after its scale and offset."""

    point: str
    rtu: str
    bus: int = Field(description="of the network file, where it is metered")
    kind: str
    unit: str
    measured: float | None
    raw: float | None = Field(None, description="with a calibration: `measured` before its curve")
    estimated: float | None
    residual: float | None = Field(description="measured minus estimated")
    score: float | None = Field(description="the residual's size, in sigma")
    quality: str
    verdict: str
    cause: str | None = Field(description="of an outlier")
    found_by: str | None = Field(None, description="the stage that left an outlier out")
    since: AwareDatetime | None = Field(description="when it became an outlier")
    override: Literal["out_of_use", "entered"] | None = Field(
        None, description="an operator has taken it out of use, or set its value"
    )


class Witness(BaseModel):
    """A reading that checks a rejected meter. Its values are in that meter's unit."""

    points: list[str] = Field(description="that add up to it; none for a zero injection")
    bus: int
    implied: float | None = Field(description="the value at which it would fit exactly")
    sigma: float | None
    share: float = Field(description="of the weight of all that checks the meter")


class RejectionView(View):
    """Why a meter is left out."""

    meter: PointRow
    sigma: float | None = Field(description="of the estimate of its quantity")
    witnesses: list[Witness] = Field(description="what outvotes it, the weightiest first")
    instead: list[Witness] = Field(
        description="the next best explanation: these are wrong, and it is right. "
        "Empty if no four of them would do"
    )
    extra_cost: float | None = Field(
        description="of that explanation, as twice the log of the odds against it, history aside"
    )


class PointsView(View):
    """A page of points."""

    total: int = Field(description="points that pass the filters, on all pages")
    offset: int
    limit: int
    points: list[PointRow]


class Health(BaseModel):
    """A process's role, and the state of its connection to NATS, which `bus` gives."""

    bus: Literal["connected", "disconnected", "none"]
    role: Literal["active", "standby", "replica"]


class Readiness(BaseModel):
    """The age and the lag of the latest estimate."""

    age_s: float
    lag_s: float | None = Field(None, description=_LAG)


class Error(BaseModel):
    """Why a request was refused."""

    detail: str
