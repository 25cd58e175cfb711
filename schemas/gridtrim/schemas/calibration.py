"""The two files of a calibration: the plan, and the curves."""

from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field

from gridtrim.schemas.views import View

MAX_BYTES = 512 * 2**20

Number = Annotated[float, Field(ge=-1e15, le=1e15)]
Way = Literal["propagation", "comparative", "offset", "transformer"]


class _File(BaseModel):
    """A part of a calibration file. Unknown keys and numbers that are not finite are errors."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False)


class Plan(_File):
    """Which RTUs to calibrate in the field.

    `fit` trusts the first three lists. A plan written by hand needs only `field`.
    """

    format: Literal["gridtrim-plan"] = "gridtrim-plan"
    version: Literal[1] = 1
    field: list[str] = Field(description="the RTUs to calibrate in the field")
    calibrated: list[str] = Field(default=[], description="RTUs that are calibrated already")
    trusted_points: list[str] = Field(default=[], description="single meters that are")
    cost: float = Field(default=0, description="of `field`")
    bound: float = Field(default=0, description="no plan costs less")
    order: list[list[str]] = Field(default=[], description="the other RTUs, by hops from those")
    unreached: list[str] = Field(default=[], description="meters that no plan could reach")


class Curve(_File):
    """A reading M, after its scale and offset, stands for a + bM + cM², in the point's unit."""

    point: str
    unit: str
    a: Number = 0.0
    b: Number = 1.0
    c: Number = 0.0
    low: Number = Field(description="of the readings that it was fitted on")
    high: Number
    intervals: dict[Literal["a", "b", "c"], tuple[Number, Number]] = Field(
        default={}, description="95% confidence, of the terms that were fitted"
    )
    method: Way = "propagation"
    frames: int = Field(default=0, description="that it was fitted on")
    before: Number = Field(default=0, description="the meter's systematic error, in sigma")
    uncertainty: Number = Field(
        default=0, description="what may be left of it, with 95% confidence"
    )


class Refusal(_File):
    """A meter that gets no curve, and why."""

    point: str
    reason: str


class Calibration(_File):
    """The file of curves that `gridtrim calibrate fit` writes."""

    format: Literal["gridtrim-calibration"]
    version: Literal[1]
    model: str = Field(default="", description="the hash of the network and points of the fit")
    trusted: list[str] = Field(default=[], description="the RTUs that it rests on")
    curves: list[Curve] = Field(description="the worst meter first")
    refused: list[Refusal] = []


class Drifted(BaseModel):
    """A meter whose residual has been biased for minutes."""

    point: str
    rtu: str
    bias: float = Field(description="its recent mean residual, in sigma")


class DriftView(View):
    """The meters that have drifted."""

    total: int
    meters: list[Drifted] = Field(description="the worst")
