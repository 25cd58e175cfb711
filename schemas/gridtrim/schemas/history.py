"""The history's settings, the answers of its routes, and a saved case's manifest."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, Field, FiniteFloat

from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.results import Heading, Notice
from gridtrim.schemas.settings import Settings

EventKind = Literal[
    "outlier",
    "rtu_failed",
    "rtu_silent",
    "wrong_status",
    "breakdown",
    "failed",
    "unobservable",
    "override",
    "degraded",
    "restart",
    "overload",
    "overvoltage",
    "undervoltage",
]
MAX_BUSES = 200  # listed with one event: enough to find it on a map
MAX_CASE_FRAMES = 16  # from one keyframe to the next


class HistorySettings(Settings):
    """How much history is kept."""

    history_days: float = Field(default=30, gt=0, le=3660, description="days of history to keep")
    history_mb: int = Field(
        default=2048, ge=1, le=10**7, description="the most that history and saved cases take"
    )
    archive_s: float = Field(
        default=300, ge=0, description="seconds between archived frames of readings; 0 keeps none"
    )
    states_s: float = Field(
        default=300, ge=0, description="seconds between the solved states that are kept; 0 for none"
    )


class Page(BaseModel):
    """The position of one page in a longer list."""

    total: int = Field(description="rows that pass the filters, on all pages")
    offset: int
    limit: int


class Event(BaseModel):
    """A condition with its start and end, in field time. The rest is as in its last frame."""

    id: int = Field(description="it grows in the order of recording, even if field time goes back")
    kind: EventKind
    subject: str | None = Field(description="the name of the point, RTU or element")
    rtu: str | None
    cause: str | None
    message: str | None
    meters: int | None = Field(description="of a failed or silent RTU")
    buses: list[int] = Field(description=f"of a warning; the first {MAX_BUSES}")
    start: AwareDatetime
    end: AwareDatetime | None = Field(description="null while it lasts")
    ending: Literal["cleared", "interrupted"] | None = Field(
        description="interrupted: the record stops at `end`, and the condition may have gone on"
    )
    case: str | None = Field(description="its saved case's name, while that is kept")


class EventsView(Page):
    """A page of events."""

    events: list[Event]


class MeterHealth(BaseModel):
    """A meter's statistics over a period. A residual is measured minus estimated, in sigma."""

    point: str
    rtu: str
    kind: str
    frames: int = Field(description="in which it had a residual")
    availability: float | None = Field(description="the share of all frames with a reading")
    outlier_share: float | None = Field(description="of the frames with a reading")
    mean: float | None
    rms: float | None
    worst: float | None = Field(description="the size of the largest residual")
    last_cause: str | None


class MetersView(Page):
    """A page of meters' statistics."""

    since: AwareDatetime = Field(description="the period's start, put back to a whole hour or day")
    meters: list[MeterHealth]


class Period(BaseModel):
    """The frames and gaps of one period, on the service's clock."""

    start: AwareDatetime
    end: AwareDatetime
    ok: int = Field(description="frames of this status")
    degraded: int
    breakdown: int
    failed: int
    gap_s: float = Field(description="seconds in gaps")
    availability: float | None = Field(description="the share of its time that is in no gap")


class AvailabilityView(Page):
    """The availability over the whole period, and a page of its steps."""

    whole: Period
    periods: list[Period] = Field(description="the newest first")


class Gap(BaseModel):
    """The time between two results that are so far apart that the first went stale."""

    start: AwareDatetime
    end: AwareDatetime | None = Field(description="null while it lasts")


class GapsView(Page):
    """A page of gaps."""

    gaps: list[Gap]


class Outage(BaseModel):
    """A time without a valid solution."""

    kind: Literal["no_result", "failed", "breakdown"]
    start: AwareDatetime = Field(description="on the service's clock, like the period")
    end: AwareDatetime | None = Field(description="null while it lasts")
    seconds: float


class ResidualCount(BaseModel):
    """How many readings of one unit were further from the estimate than a threshold."""

    unit: Literal["MW", "Mvar", "kV"]
    threshold: float
    readings: int
    over: int


class QualityReport(BaseModel):
    """How well the estimator and the meters did in a period."""

    grid: str
    since: AwareDatetime = Field(description="put back to a whole minute")
    until: AwareDatetime
    recorded_since: AwareDatetime | None = Field(description="where the history starts, if later")
    scans: int = Field(description="that were due, also while the service was down")
    ok: int
    degraded: int
    breakdown: int
    failed: int
    valid_share: float | None = Field(description="of the scans, those that were ok or degraded")
    outages: list[Outage] = Field(description="the longest first, and at most 200")
    outages_total: int
    residuals: list[ResidualCount]
    meters_since: AwareDatetime = Field(
        description="the meters' figures are by whole hours or days"
    )
    meters_until: AwareDatetime
    meters: list[MeterHealth] = Field(description="the worst 20")


class Trend(BaseModel):
    """The recent values of one point, bus or branch."""

    time: list[AwareDatetime] = Field(description="field times, the oldest first")
    series: dict[str, list[float | None]]


class SavedCase(BaseModel):
    """The file of a case that was saved at a breakdown."""

    name: str
    saved: AwareDatetime
    bytes: int


class CasesView(BaseModel):
    """The cases that can be downloaded."""

    recent: list[AwareDatetime] = Field(description="the frames of which a case can be made now")
    saved: list[SavedCase] = Field(description="those of breakdowns, the newest first")


class CaseFrame(BaseModel):
    """A frame's entry in the manifest of a case."""

    heading: Heading
    time: float = Field(gt=-6e10, lt=2.5e11, description="seconds since the epoch")
    notices: list[Notice] = Field(description="the warnings that the service added")
    switches: list[tuple[int, bool]] = Field([], description="entered by hand: the row, if closed")
    taps: list[tuple[int, FiniteFloat]] = Field(
        [], description="likewise: the parameter, its value"
    )


class CaseManifest(BaseModel):
    """The `case.json` of a saved case."""

    format: Literal["gridtrim-case"] = "gridtrim-case"
    version: Literal[1] = 1
    gridtrim: str = Field(description="the release that saved it")
    files: str = Field(description="the SHA-256 of network.json and points.csv, end to end")
    settings: EstimatorSettings
    frames: list[CaseFrame] = Field(min_length=1, max_length=MAX_CASE_FRAMES)
