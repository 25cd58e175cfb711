"""The settings of the estimator."""

from typing import Literal

from pydantic import BaseModel, ConfigDict, Field

Method = Literal[
    "lts", "wls", "lnr", "lav", "lav-direct", "huber", "shgm", "lms-whole", "lts-whole"
]
Stage = Literal["jumps", "subsystems", "pockets", "causes", "history"]


class EstimatorSettings(BaseModel):
    """The method, and the options of its stages."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)

    method: Method = Field(
        default="lts",
        description="lts: least trimmed squares; wls: plain least squares; "
        "lnr: least squares, dropping the largest normalised residual; "
        "lav: least absolute value, by linear programming; lav-direct: Rouhi's direct method; "
        "huber: Huber's M-estimator; shgm: the Schweppe-type GM-estimator; "
        "lms-whole, lts-whole: least median and trimmed squares of a small network in one piece",
    )
    finish: Literal["wls", "shgm"] = Field(
        default="wls",
        description="the last fit of lts: least squares, or one Schweppe-type GM step after it",
    )
    deviations: bool = Field(
        default=False, description="give the standard deviation of each bus's and flow's estimate"
    )
    cold: bool = Field(default=False, description="forget everything between frames")
    workers: int = Field(
        default=0, ge=0, le=256, description="threads that estimate; 0 is one per core"
    )
    pseudo: Literal["none", "points", "last", "case"] = Field(
        default="points",
        description="what may fill gaps in observability: nothing; the points marked pseudo; "
        "those and the last estimate; those and the network file's loads and dispatch",
    )
    external_areas: tuple[int, ...] = Field(
        default=(),
        description="areas that guesses may carry, and that never affect the status",
    )
    limits: Literal["gaps", "everywhere", "none"] = Field(
        default="gaps",
        description="where generators are held within their reactive limits: where the estimate "
        "rests on pseudo-measurements; also against the meters; or nowhere",
    )
    statuses: Literal["correct", "report", "trust"] = Field(
        default="correct",
        description="what lts and lav-direct do with a status that the analogs contradict: "
        "correct it; report it, and use it all the same; or never look",
    )
    parameters: Literal["correct", "report", "trust"] = Field(
        default="correct",
        description="what lts does with a tap, shunt or impedance that the analogs "
        "contradict: correct it; report it, and use it all the same; or never look",
    )
    parameters_up_to: int | None = Field(
        default=None,
        ge=0,
        description="points; a larger grid judges only its taps and shunts, which saves the work "
        "between frames. Without it, every grid judges its impedances too",
    )
    model_spread: float | None = Field(
        default=None,
        ge=0,
        le=0.2,
        description="the relative standard deviation of the reactances that lts allows for, such "
        "as 0.03; 0 takes the impedances as exact. Without it, the readings tell",
    )
    noise_scale: float | None = Field(
        default=None,
        ge=1,
        le=100,
        description="lts takes the meters' noise as this many times their sigmas. Without it, the "
        "readings tell",
    )
    effort: float = Field(
        default=1.0,
        ge=0.1,
        le=1000,
        description="times the usual budget of work for a frame; raise it to look into a recording",
    )
    settle_s: float = Field(
        default=10.0, ge=0, description="seconds that analogs may take to follow a status change"
    )
    min_vm_pu: float = Field(
        default=0.0, ge=0, le=1, description="the lowest voltage that lav-direct may estimate"
    )
    max_vm_pu: float = Field(
        default=2.0, ge=1, le=2, description="the highest voltage that lav-direct may estimate"
    )
    without: tuple[Stage, ...] = Field(
        default=(),
        description="stages of the lts method to switch off, to see what each contributes",
    )
