"""What a feed sends, and the limits on it."""

from typing import Literal

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field

# A whole scan of 70,000 buses, as one array, is about 20 MB.
MAX_MESSAGE_BYTES = 64 * 2**20
# Twice the points of a 70,000-bus network, all behind one data concentrator.
MAX_SNAPSHOT_POINTS = 1_000_000
# Twenty-eight scans of 70,000 RTUs, in one array.
MAX_MESSAGE_SNAPSHOTS = 2_000_000
# A CSV export is sorted in memory. These hold a day of two-second scans of 1,100 points.
MAX_EXPORT_READINGS = 50_000_000
MAX_EXPORT_BYTES = 4 * 2**30

Quality = Literal["good", "suspect", "substituted", "invalid"]

# Why a message, a snapshot or one value was not used as it was sent.
Reason = Literal[
    "too_large",
    "malformed",
    "bad_snapshot",
    "bad_time",
    "unknown_rtu",
    "unknown_point",
    "bad_value",
    "bad_quality",
    "overflow",
]


class Snapshot(BaseModel):
    """What one RTU reports at one instant. It may hold only the points that changed."""

    model_config = ConfigDict(
        json_schema_extra={
            "examples": [{"rtu": "S1", "time": "2026-01-05T08:00:00Z", "values": {"S1.vm": 1.061}}]
        }
    )

    rtu: str = Field(description="as in the points file")
    time: AwareDatetime = Field(description="field time, RFC 3339 with an offset")
    values: dict[str, float | bool | None] = Field(
        default={},
        max_length=MAX_SNAPSHOT_POINTS,
        description="raw readings by point; null is invalid; true and false serve for a status",
    )
    quality: dict[str, Quality] = Field(
        default={}, max_length=MAX_SNAPSHOT_POINTS, description="by point; the default is good"
    )


class Problem(BaseModel):
    """Why a message, a snapshot or a value was rejected."""

    reason: Reason
    message: str


class Receipt(BaseModel):
    """What became of one message."""

    accepted: int = Field(description="snapshots taken in, whole or in part")
    rejected: int = Field(description="snapshots and single values that were not")
    problems: list[Problem] = Field(description="the first few of those")
