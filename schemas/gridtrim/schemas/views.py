"""The parts of the latest result, as the HTTP routes give them."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from gridtrim.schemas.audit import Audit, Island, Strength
from gridtrim.schemas.results import Heading, Notice, Outlier, State, TopologyError

MAX_PAGE = 10_000  # about 2 MB of points


class View(Heading):
    age_s: float = Field(description="seconds since this result was made, on the service's clock")
    stale: bool = Field(description="no result has followed for several scans")
    stale_after_s: float


class StateView(State, View):
    """Voltages, injections and flows."""


class OutliersView(View):
    outliers: list[Outlier]
    questionable: list[str]
    untested: list[str]


class WarningsView(View):
    warnings: list[Notice]


class OpenBranch(BaseModel):
    id: int
    name: str
    from_closed: bool
    to_closed: bool


class OpenSwitch(BaseModel):
    id: int
    name: str


class TopologyView(View):
    islands: list[Island]
    dead_buses: list[int]
    unobservable_buses: list[int]
    open_branches: list[OpenBranch] = Field(description="open at one end or both")
    open_switches: list[OpenSwitch]
    assumed_statuses: list[str]
    topology_errors: list[TopologyError]


class Subsystem(Strength):
    outliers: int


class SubsystemsView(Audit, View):
    subsystems: list[Subsystem]


class PointRow(BaseModel):
    """Values are in the point's unit, after its scale and offset."""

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
    since: AwareDatetime | None = Field(description="when it became an outlier")


class PointsView(View):
    total: int = Field(description="points that pass the filters, on all pages")
    offset: int
    limit: int
    points: list[PointRow]


class Health(BaseModel):
    bus: Literal["connected", "disconnected", "none"]
    role: Literal["active", "standby", "replica"]


class Readiness(BaseModel):
    age_s: float


class Error(BaseModel):
    detail: str
