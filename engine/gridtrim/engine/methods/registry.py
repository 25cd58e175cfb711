"""Each `--method`, and what it can do."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from typing import Literal

from gridtrim.engine.methods.classical import largest_normalised_residual, least_squares
from gridtrim.engine.methods.elemental import refuse_large, whole_lms, whole_lts
from gridtrim.engine.methods.lav.methods import direct_least_absolute_value, least_absolute_value
from gridtrim.engine.methods.lts import least_trimmed_squares
from gridtrim.engine.methods.reweighted import LeverageWeights, huber, schweppe, schweppe_step
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import InitialState, Outcome, SolvedFrame
from gridtrim.engine.runtime.budget import FrameBudget


@dataclass(frozen=True)
class Method:
    """An estimation method, and the later steps of a frame that it supports."""

    solve: Callable[[Problem, InitialState, FrameBudget], Outcome]
    status_test: Literal["search", "lines", "none"] = "none"
    tests_parameters: bool = False
    tracks_feed: bool = False  # whether it allows for uncertain impedances and for old readings
    finish: Callable[[SolvedFrame, FrameBudget], SolvedFrame] | None = None
    check_size: Callable[[GridModel], None] | None = None


def method_for(model: GridModel) -> Method:
    """The method that the settings name, less the steps that they switch off."""
    settings, leverage = model.settings, LeverageWeights()
    limits_pu = settings.min_vm_pu, settings.max_vm_pu
    method = {
        "lts": Method(
            partial(least_trimmed_squares, settings),
            status_test="search",
            tests_parameters=settings.parameters != "trust",
            tracks_feed=True,
            finish=partial(schweppe_step, leverage) if settings.finish == "shgm" else None,
        ),
        "wls": Method(least_squares),
        "lnr": Method(largest_normalised_residual),
        "lav": Method(least_absolute_value),
        "lav-direct": Method(partial(direct_least_absolute_value, limits_pu), status_test="lines"),
        "huber": Method(huber),
        "shgm": Method(partial(schweppe, leverage)),
        "lms-whole": Method(whole_lms, check_size=refuse_large),
        "lts-whole": Method(whole_lts, check_size=refuse_large),
    }[settings.method]
    if method.check_size:
        method.check_size(model)
    return replace(method, status_test="none") if settings.statuses == "trust" else method
