"""What `gridtrim compare --json` prints. `null` stands for "not known"."""

from typing import Literal

from pydantic import BaseModel, Field


class Standing(BaseModel):
    """One method's figures. An error is the distance from the truth, or from the reference."""

    method: str
    frames: int = Field(description="that gave an estimate")
    failed: int = Field(description="frames that gave none")
    not_ok: int = Field(description="frames whose estimate is degraded or in breakdown")
    vm_rms_pu: float | None
    vm_worst_pu: float | None
    va_rms_deg: float | None
    va_worst_deg: float | None
    outliers: int = Field(description="summed over the frames, like the next three")
    found: int | None = Field(description="bad meters that it named")
    missed: int | None
    false: int | None = Field(description="good meters that it blamed")
    median_ms: float | None
    worst_ms: float | None
    trouble: str | None = Field(description="why it refused, or why its first failed frame did")


class Comparison(BaseModel):
    """The figures of several methods on the same frames."""

    frames: int
    against: Literal["truth", "reference"]
    reference: str | None = Field(description="without a truth, the first method with an estimate")
    methods: list[Standing]
