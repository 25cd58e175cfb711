"""What an operator may do to a running service."""

from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints, model_validator

MAX_OVERRIDES = 300  # at their longest they fit one NATS message
LONGEST_S = 366 * 86_400  # what lasts longer belongs in the points file

Action = Literal["disable_point", "disable_rtu", "force_status"]


class _Intervention(BaseModel):
    """What an override does, to what, and why."""

    action: Action = Field(description="disable_rtu takes its analogs out of use, not its statuses")
    target: str = Field(min_length=1, max_length=256, description="the point's or RTU's name")
    closed: bool | None = Field(None, description="for force_status alone")
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=300)]
    operator: str = Field("", max_length=64, description="who asks, in their own words")


class OverrideRequest(_Intervention):
    """An operator's request for an override."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    expires_in_s: float = Field(gt=0, le=LONGEST_S, description="on the service's clock")

    @model_validator(mode="after")
    def _closed_goes_with_force(self) -> Self:
        if (self.closed is None) == (self.action == "force_status"):
            raise ValueError("give closed, true or false, with force_status and with nothing else")
        return self


class Override(_Intervention):
    """An override, with its start and its expiry."""

    id: str = Field(description="the same for the same action on the same target")
    since: AwareDatetime
    expires: AwareDatetime


class StoredOverrides(BaseModel):
    """The overrides as they are stored, in the data folder and in JetStream."""

    version: Literal[1] = 1
    overrides: list[Override] = []


class OverridesView(BaseModel):
    """The overrides in force."""

    overrides: list[Override]
    durable: bool = Field(description="false if they could not be stored, and a restart loses them")


class Reloaded(BaseModel):
    """The outcome of reading the model's files again."""

    model: str = Field(description="the hash of the model that is now in use")
    changed: bool


class Rights(BaseModel):
    """What the caller may do, with the token that it sent."""

    read: bool
    feed: bool
    operate: bool
