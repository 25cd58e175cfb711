"""What an operator may do to a running service."""

from typing import Annotated, Literal, Self

from pydantic import AwareDatetime, BaseModel, ConfigDict, Field, StringConstraints, model_validator

MAX_OVERRIDES = 300  # at their longest they fit one NATS message
LONGEST_S = 366 * 86_400  # what lasts longer belongs in the points file

FirstAction = Literal["disable_point", "disable_rtu", "force_status"]  # those of version 1
Action = Literal[FirstAction, "set_value", "force_switch", "set_tap"]


class _Intervention(BaseModel):
    """What an override does, to what, and why."""

    action: Action = Field(description="disable_rtu takes its analogs out of use, not its statuses")
    target: str = Field(
        min_length=1,
        max_length=256,
        description="the name of the point, RTU, switch or transformer",
    )
    closed: bool | None = Field(None, description="for force_status and force_switch")
    value: float | None = Field(
        None, description="for set_value, in the point's unit; for set_tap, the position"
    )
    reason: Annotated[str, StringConstraints(strip_whitespace=True, min_length=1, max_length=300)]
    operator: str = Field("", max_length=64, description="who asks, in their own words")


class OverrideRequest(_Intervention):
    """An operator's request for an override."""

    model_config = ConfigDict(extra="forbid", allow_inf_nan=False, strict=True)

    expires_in_s: float = Field(gt=0, le=LONGEST_S, description="on the service's clock")

    replace: bool = Field(True, description="if false, one that it would replace is a conflict")

    @model_validator(mode="after")
    def _fits_its_action(self) -> Self:
        if (self.closed is None) == self.action.startswith("force_"):
            raise ValueError("give closed, true or false, with force_status or force_switch alone")
        if (self.value is None) == self.action.startswith("set_"):
            raise ValueError("give a value with set_value or set_tap alone")
        return self


class Override(_Intervention):
    """An override, with its start and its expiry."""

    id: str = Field(description="the same for the same action on the same target")
    since: AwareDatetime
    expires: AwareDatetime


class StoredOverrides(BaseModel):
    """The overrides as they are stored. Version 2 is written only while there is a manual entry."""

    version: Literal[1, 2] = 1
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
