"""What gridtrim publishes for each frame. `null` stands for "not known"."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

Status = Literal["ok", "degraded", "breakdown", "failed"]
_SD = "a standard deviation; only with the setting `deviations`"


class Bus(BaseModel):
    """A bus's estimated voltage and injection."""

    id: int
    name: str
    vm_pu: float | None
    va_deg: float | None
    p_mw: float | None = Field(description="generation minus load")
    q_mvar: float | None
    island: int | None = Field(description="the buses of an island share one angle reference")
    quality: str = Field(description="good, doubted, pseudo, unobservable or dead")
    vm_kv: float | None = Field(None, description="where the network gives a base voltage")
    area: int | None = Field(None, description="where the network gives one")
    parent: int | None = Field(None, description="only on a bus that split off another")
    vm_sd_pu: float | None = Field(None, description=_SD)
    va_sd_deg: float | None = Field(None, description=_SD)
    p_sd_mw: float | None = Field(None, description=_SD)
    q_sd_mvar: float | None = Field(None, description=_SD)


class Branch(BaseModel):
    """A branch's statuses and estimated flows. Flows are positive from the bus into the branch."""

    id: int
    name: str
    from_closed: bool
    to_closed: bool
    p_from_mw: float | None
    q_from_mvar: float | None
    p_to_mw: float | None
    q_to_mvar: float | None
    loading: float | None = Field(
        None, description="per cent of its rating, at the end with more MVA; where it has a rating"
    )
    p_from_sd_mw: float | None = Field(None, description=_SD)
    q_from_sd_mvar: float | None = Field(None, description=_SD)
    p_to_sd_mw: float | None = Field(None, description=_SD)
    q_to_sd_mvar: float | None = Field(None, description=_SD)


class Equipment(BaseModel):
    """A generator, positive when it produces, or a load, positive when it consumes."""

    name: str
    bus: int | None = Field(description="null while it is disconnected")
    p_mw: float | None = Field(description="its share of its bus's injection")
    q_mvar: float | None
    quality: str = Field(
        "good",
        description="its bus's; doubted at best where the meters show only a sum with others",
    )


class State(BaseModel):
    """The estimated voltages, flows and injections."""

    buses: list[Bus]
    branches: list[Branch]
    generators: list[Equipment]
    loads: list[Equipment]


class Outlier(BaseModel):
    """A meter that was judged wrong and left out."""

    point: str
    measured: float | None = Field(description="in the point's unit, after its scale and offset")
    raw: float | None = Field(None, description="with a calibration: `measured` before its curve")
    estimated: float | None
    score: float | None = Field(description="their distance, in sigma")
    cause: str
    found_by: str | None = Field(
        None,
        description="the stage of lts that left it out: plausibility, jump, subsystem or pocket",
    )
    since: AwareDatetime


class Element(BaseModel):
    """A branch, switch, shunt or bus."""

    element_type: str
    element: int
    name: str


class TopologyError(Element):
    """A status that the analog values contradict."""

    reported: str
    estimated: str
    applied: bool = Field(description="the estimate uses the corrected status")
    certain: bool = Field(True, description="false if it has alternatives, or lies in a breakdown")
    alternatives: list[Element] = Field([], description="whose status may be the wrong one instead")
    forced: bool = Field(False, description="`reported` is an operator's override")


class Violation(Element):
    """A branch over its rating, or a bus beyond a voltage limit."""

    kind: Literal["overload", "overvoltage", "undervoltage"]
    value: float
    limit: float
    unit: str = Field(description="MVA or pu")
    certain: bool = Field(description="false where the estimate is in doubt")
    since: AwareDatetime
    emergency_limit: float | None = Field(None, description="of a branch that has one")


class ModelError(BaseModel):
    """A branch's or a shunt's parameter that the analog values contradict."""

    element_type: str = Field("branch", description="branch or shunt")
    element: int = Field(description="its id")
    name: str
    parameter: str = Field(description="ratio, shift, reactance, resistance or susceptance")
    unit: str = Field(description="pu, deg or Mvar")
    modelled: float = Field(description="by the network file, or the tap's reading")
    estimated: float
    sigma: float = Field(description="the estimate's standard deviation")
    at_limit: bool = Field(description="the estimate is at an end of the parameter's range")
    identifiable: bool = Field(description="no other parameter explains the readings as well")
    applied: bool = Field(description="the estimate uses the estimated value")
    since: AwareDatetime


class Notice(BaseModel):
    """A warning. `breakdown` and `ambiguous` mean: do not trust the estimate at these buses."""

    code: str = Field(description="stable; ignore the codes that you do not know")
    message: str
    buses: list[int]
    since: AwareDatetime


class Solve(BaseModel):
    """Figures of the fit and of the search for bad data."""

    iterations: int
    objective: float | None = Field(description="the weighted sum of squared residuals")
    subsystems: int
    searched: int = Field(description="subsystems whose plain fit failed")
    pockets: int
    scale: float | None = Field(description="the noise shown over the noise that sigmas claim")
    model_spread: float = Field(
        default=0.0,
        description="the relative standard deviation of the reactances that the estimate allowed "
        "for; 0 if it took them as exact",
    )


class Timing(BaseModel):
    """The milliseconds that a frame spent in each stage."""

    total: float = Field(description="from the closed frame to the finished result arrays")
    topology: float
    lts: float
    pockets: float
    solve: float


class Heading(BaseModel):
    """What identifies a result, and its status."""

    grid: str
    model: str = Field(description="a hash of the network and the points")
    epoch: int = Field(description="with seq, it orders results across restarts")
    seq: int
    time: AwareDatetime = Field(description="the frame's field time")
    status: Status


class Summary(Heading):
    """A result without its buses, branches, generators and loads."""

    outliers: list[Outlier]
    questionable: list[str] = Field(description="meters among which an error hides")
    untested: list[str] = Field(description="critical meters: nothing can check them")
    assumed_statuses: list[str] = Field(description="statuses that are invalid or never reported")
    topology_errors: list[TopologyError]
    model_errors: list[ModelError] = []
    violations: list[Violation] = Field([], description="the worst first")
    warnings: list[Notice]
    solve: Solve
    timing_ms: Timing


class Announcement(Summary):
    """A summary as it is published on NATS."""

    truncated: bool = Field(False, description="its lists were cut to fit the payload limit")


class Result(State, Summary):
    """One frame, whole."""


class StateChunk(State, Heading):
    """One of the messages that together hold a frame's state."""

    chunk: int = Field(description="counted from 1")
    chunks: int
