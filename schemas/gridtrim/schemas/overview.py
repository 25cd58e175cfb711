"""What the dashboard reads. Each answer holds only what one view needs."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field

from gridtrim.schemas.results import Branch, Bus, Violation
from gridtrim.schemas.views import PointRow, View

Severity = Literal["critical", "warning", "notice"]
LayerName = Literal["voltage", "flows", "tolerance"]


class ChartBuses(BaseModel):
    """Columns over the buses of the network file."""

    id: list[int]
    name: list[str]
    x: list[float] = Field(description="to the right; a usual branch is about 1 long")
    y: list[float] = Field(description="upwards")


class ChartBranches(BaseModel):
    """Columns over the branches, whose ids count from 1."""

    name: list[str]
    from_row: list[int] = Field(description="in the buses' columns")
    to_row: list[int]


class Chart(BaseModel):
    """The buses and branches of a network, placed on a map."""

    model: str
    buses: ChartBuses
    branches: ChartBranches


class Counts(BaseModel):
    """A frame's buses, meters and statuses, counted by condition."""

    buses: int
    doubted: int
    unobservable: int
    dead: int
    meters: int
    outliers: int
    missing: int = Field(description="not those that are out of use")
    wrong_statuses: int = Field(description="outside any breakdown")
    overrides: int = 0


class Trouble(BaseModel):
    """One problem in a frame, with the buses and meters that it affects."""

    key: str = Field(description="the same for as long as it lasts")
    severity: Severity
    code: str = Field(description="a warning's code, or an outlier's cause")
    title: str
    message: str
    since: AwareDatetime
    buses: list[int] = Field(description="the first few, as ids of the network file")
    count: int = Field(description="of its meters")
    meters: list[PointRow] = Field(description="the worst few")
    details: list[str] = Field([], description="of a breakdown: the warnings that it stands for")


class Marks(BaseModel):
    """What the map marks, by ids of the network file. A split bus is marked if any part is."""

    doubted: list[int]
    unobservable: list[int]
    dead: list[int]
    outliers: list[int] = Field(description="buses at which a meter is left out")
    wrong_status: list[int] = Field(description="buses")
    wrong_branches: list[int]
    wrong_labels: list[str] = Field([], description="what is wrong with each of those")
    open_branches: list[int]
    breakdown: list[int] = []
    overloaded: list[int] = Field([], description="branches")
    overvoltage: list[int] = []
    undervoltage: list[int] = []


class Ranked(BaseModel):
    """A branch with its loading in per cent, or a bus with its voltage in pu."""

    id: int
    name: str
    value: float
    certain: bool


class Limits(BaseModel):
    """The grid against its limits. Buses have the ids of the network file."""

    rated_branches: int
    limited_buses: int
    overloads: int = Field(description="that are certain")
    voltage_violations: int = Field(description="likewise")
    uncertain: int
    violations: list[Violation] = Field(description="the worst few")
    most_loaded: list[Ranked]
    lowest_voltages: list[Ranked]
    highest_voltages: list[Ranked]


class Hit(BaseModel):
    """Something that a search has found."""

    kind: Literal["bus", "branch", "switch", "meter"]
    id: str = Field(description="of a switch: its bus's id, a space and its name")
    label: str


class Found(BaseModel):
    """The best matches of a search, and how many there are in all."""

    total: int
    found: list[Hit]


class Overview(View):
    """A frame's counts, its worst problems and the marks for the map."""

    solve_ms: float
    counts: Counts
    problems: list[Trouble] = Field(description="the worst, in order")
    problems_total: int
    marks: Marks
    limits: Limits


class Layer(View):
    """Rounded columns in the order of `/v1/network`. A layer has only its own."""

    vm_pu: list[float | None] = Field([], description="of each bus")
    p_mw: list[float | None] = Field([], description="at each branch's from end")
    loading: list[float | None] = Field([], description="per cent of its rating, if it has one")
    tolerated: list[float | None] = Field([], description="by the weakest subsystem through it")


class StatusRow(BaseModel):
    """A switch's or branch's status, as reported and as estimated."""

    element_type: str
    element: int
    name: str
    point: str | None
    reported: Literal["closed", "open"] | None = Field(description="null with no valid report")
    estimated: Literal["closed", "open"]
    forced: bool
    suspected: bool = Field(False, description="it may be wrong, but the meters cannot be sure")


class BranchRow(Branch):
    """A branch's flows, with its buses and its loading."""

    from_bus: int
    to_bus: int


class Tap(BaseModel):
    """A tap changer's position in the estimate, its range, and the point that reads it."""

    position: int
    first: int
    last: int
    point: str | None


class Detail(View):
    """Everything about one bus of the network file, or one branch."""

    name: str
    substation: str | None
    buses: list[Bus] = Field(description="the bus and what has split off it; or the branch's ends")
    branches: list[BranchRow]
    meters: list[PointRow]
    statuses: list[StatusRow] = Field(description="of its whole substation; or of the branch")
    tap: Tap | None = None


class Showing(BaseModel):
    """How one method did on a simulated frame."""

    method: str
    status: str
    worst_error_mw: float | None = Field(description="of any metered P or Q, against the truth")
    caught: int
    blamed: int = Field(description="good meters that it left out")


class DemoView(BaseModel):
    """The fault that the demo has planted, and how each method did."""

    faults: dict[str, str] = Field(default={}, description="that can be planted; only in the demo")
    chosen: str | None = Field(default=None, description="null while the demo chooses")
    planted: str = ""
    bad_meters: int = 0
    methods: list[Showing] = []


class DemoChoice(BaseModel):
    """The fault that a visitor wants planted."""

    fault: str | None = Field(max_length=64, description="null lets the demo choose again")
