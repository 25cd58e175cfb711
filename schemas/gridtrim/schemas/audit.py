"""What a set of meters can observe and correct: the answer of `gridtrim check --json`."""

from typing import Literal

from pydantic import BaseModel, Field

DEFAULT_ADVICE = 5  # a short list of work, and short enough to read whole
Purpose = Literal["observability", "critical_meter", "critical_set", "tolerance"]


class Island(BaseModel):
    """The buses that are estimated against one angle reference."""

    id: int
    buses: list[int]


class Strength(BaseModel):
    """A subsystem, and how many bad meters it tolerates."""

    kind: Literal["cyclic", "radial"]
    buses: list[int] = Field(description="in order around the cycle")
    branches: list[int]
    meters: int
    surplus: int = Field(description="the smaller of the P and Q surplus; -1 if not observable")
    tolerated: int = Field(description="bad P meters, and as many Q meters, that it outvotes")


class LeveragePoint(BaseModel):
    """A measurement that pulls a least-squares fit towards itself."""

    points: list[str] = Field(description="several if they add up to one injection")
    statistic: float = Field(description="its projection statistic")
    cutoff: float
    weight: float = Field(description="(cutoff / statistic)²")


class NewPoint(BaseModel):
    """A row of the points file."""

    point: str
    rtu: str
    kind: str
    element: int
    end: str
    unit: str
    sigma: float


class Advice(BaseModel):
    """One meter to add: a voltage, or P and Q at one place."""

    purpose: Purpose
    reason: str
    points: list[NewPoint]


class Audit(BaseModel):
    """What the meters observe, where they are weak, and which meters to add."""

    islands: list[Island] = Field(description="the observable islands")
    unobservable_buses: list[int]
    pseudo_buses: list[int] = Field(description="observable only with forecasts or guesses")
    dead_buses: list[int]
    critical_meters: list[str] = Field(description="an error in one goes unseen")
    critical_sets: list[list[str]] = Field(description="an error in one is seen, but not pinned")
    leverage_points: list[LeveragePoint] = Field(description="the worst first")
    weakest: list[Strength] = Field(description="the live subsystems with the least surplus")
    advice: list[Advice] = Field(description="meters to add, the most urgent first")


class Mistake(BaseModel):
    """A likely mistake in the points file."""

    code: str
    message: str
    points: list[str]


class Check(Audit):
    """The audit of a points file, with its mistakes and every subsystem."""

    grid: str
    model: str = Field(description="a hash of the network and the points")
    bus_count: int
    point_count: int
    mistakes: list[Mistake] = Field(description="in the points file, the gravest kind first")
    subsystems: list[Strength]
    matching: list[Mistake] | None = Field(None, description="what a recording shows, if given")
