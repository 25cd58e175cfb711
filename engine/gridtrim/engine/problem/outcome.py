"""What a method is given, and what it gives back."""

from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.problem.estimate import Notice
from gridtrim.engine.problem.history import History
from gridtrim.engine.problem.least_squares import FactoredJacobian, Fit
from gridtrim.engine.problem.noise_scale import judged_scale
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask


@dataclass(frozen=True)
class InitialState:
    """Where a method starts, and what it may reuse from the last frame."""

    state: Floats
    is_cold: bool  # the state is the file's guess
    is_near: bool  # it is the last estimate, of this same topology
    factored: FactoredJacobian | None
    history: History
    shown_scale: float
    is_settling: bool  # readings are outdated, and so say nothing of the meters' noise
    quantities: Floats | None = None  # at the state, if it is the last frame's very own
    is_review: bool = False  # every outlier is to be searched again
    changed: Mask | None = None  # the buses at which earlier doubts no longer stand; None for all
    held: tuple[Notice, ...] = ()  # the doubts that do
    retested: Mask | None = None  # buses at which the model has changed, so outliers may fit again
    focus: Mask | None = None  # if given, the only buses to search
    is_resumed: bool = False  # the history's outliers are those of an earlier fit of this frame
    base: "Outcome | None" = None  # that fit, if it has the same rows
    inherited: History | None = None  # and the history as the last frame left it

    @property
    def scale(self) -> float:
        return judged_scale(self.shown_scale)

    def has_changed(self, buses: Ints) -> Mask:
        """Whether what was in doubt at these buses is to be looked into again."""
        if self.changed is None or self.is_review:
            return np.ones(len(buses), bool)
        return self.changed[buses]


@dataclass(frozen=True)
class Doubt:
    """Two explanations that the meters cannot tell apart."""

    seed: int  # the row whose search raised it
    affected: Ints  # rows whose estimate depends on the choice
    chosen: Ints  # rows that the estimate leaves out, and an alternative does not ...
    alternatives: Ints  # ... and the reverse
    alternative_group: int = -1  # a group whose failure would explain the readings too
    blind_group: int = -1  # a failed group, part of which nothing else can see
    lead: float = np.inf  # by how much the chosen explanation costs less, where that is known


def _no_rows() -> Ints:
    return np.zeros(0, np.int64)


@dataclass(frozen=True)
class Outcome:
    """A method's fit, with the causes of its outliers and the doubts that remain."""

    fit: Fit
    cause: Ints  # the common cause for which each row is excluded, else 0
    clear: Mask  # rows that, if excluded, need not be searched again
    doubts: list[Doubt] = field(default_factory=list)
    unresolved: Ints = field(default_factory=_no_rows)  # rows that still fit badly
    unfinished: Ints = field(default_factory=_no_rows)  # rows whose pocket's search was cut short
    unsearched: Ints = field(default_factory=_no_rows)  # suspects that the frame had no budget for
    found_by: Ints | None = None  # the `Stage` of each row, if it is excluded
    is_hopeless: bool = False  # so much is wrong that nothing was searched
    shown_scale: float = 1.0  # the meters' noise over their sigmas
    limited: Ints = field(default_factory=_no_rows)  # buses that are held at a reactive limit

    @property
    def scale(self) -> float:
        return judged_scale(self.shown_scale)

    @property
    def misfits(self) -> int:
        """The rows that are left out, or that should be."""
        return len(np.union1d(self.unresolved, self.unsearched)) + int(
            np.count_nonzero(self.fit.excluded)
        )

    @property
    def is_explained(self) -> bool:
        """Whether the search came to an end, and the fit too."""
        return self.fit.converged and not (self.is_hopeless or len(self.unsearched))

    def is_worse_than(self, other: "Outcome") -> bool:
        """Whether it ended with no converged fit, and with more misfits than the other."""
        return not self.fit.converged and self.misfits > other.misfits


def plain_outcome(fit: Fit, doubts: list[Doubt]) -> Outcome:
    """Of a method that knows no common causes, and carries no verdict to the next frame."""
    rows = len(fit.excluded)
    return Outcome(fit, np.zeros(rows, np.int64), np.zeros(rows, bool), doubts)


@dataclass(frozen=True)
class SolvedFrame:
    """A frame, solved on one topology."""

    prepared: PreparedFrame
    start: InitialState
    outcome: Outcome
