"""What an operator may do to a running service."""

from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints, model_validator

MAX_OVERRIDES = 300  # at their longest they fit one message on the bus
LONGEST_S = 366 * 86_400  # what lasts longer belongs in the points file

Action = Literal["disable_point", "disable_rtu", "force_status"]


class _Intervention(BaseModel):
    action: Action = Field(description="disable_rtu takes its analogs out of use, not its statuses")
    target: str = Field(min_length=1, max_length=256, description="the point's or RTU's name")
    closed: bool | None = Field(None, description="for force_status alone")
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=300)]
    operator: str = Field("", max_length=64, description="who asks, in their own words")


class OverrideRequest(_Intervention):
    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    expires_in_s: float = Field(gt=0, le=LONGEST_S, description="on the service's clock")

    @model_validator(mode="after")
    def _closed_goes_with_force(self) -> Self:
        if (self.closed is None) == (self.action == "force_status"):
            raise ValueError("give closed, true or false, with force_status and with nothing else")
        return self


class Override(_Intervention):
    id: str = Field(description="the same for the same action on the same target")
    since: AwareDatetime
    expires: AwareDatetime


class StoredOverrides(BaseModel):
    """As they stand in the data folder, and on the bus."""

    version: Literal[1] = 1
    overrides: list[Override] = []


class OverridesView(BaseModel):
    overrides: list[Override]
    durable: bool = Field(description="false if they could not be stored, and a restart loses them")


class Reloaded(BaseModel):
    model: str = Field(description="the hash of the model that is now in use")
    changed: bool


class Rights(BaseModel):
    """What the caller may do, with the token that it sent."""

    read: bool
    feed: bool
    operate: bool
