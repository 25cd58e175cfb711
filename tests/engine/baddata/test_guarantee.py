"""The guarantee of Cheniae (1994), with the settings of production and no history.

Every subsystem gets as many errors as it tolerates. They agree on one false state, so that they
support each other, and the meters with the most leverage are taken first.
"""

from functools import cache

import numpy as np
import pytest

from engine.builders import estimator_for, outliers, simulated
from gridtrim.engine.baddata.subsystems.members import cycle_of, members_of, surpluses
from gridtrim.engine.baddata.subsystems.surplus import tolerated
from gridtrim.engine.baddata.subsystems.survey import metering_of
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import BusQuality

METERINGS = [
    ("case14", "full"),
    ("case_ieee30", "full"),
    ("case57", "typical"),
    ("case118", "full"),
]
SIZES = 20, 60, 300, 3000  # sigmas; a quarter of the errors are larger
# Sigmas. The meters that contradict smaller errors on a short line hardly move beyond their noise,
# so a false state can need fewer bad meters than the truth. This bound must not grow with the size.
NOISE_HIDES = 50


@cache
def grid(name, plan):
    """The simulator, a fit of a clean frame, and each subsystem's P or Q rows with their count."""
    simulator = simulated(name, plan)
    estimator = estimator_for(simulator)
    estimator.step(simulator.scan().frame)
    fit, limits = estimator.previous, []
    problem = fit.prepared.problem
    metering = metering_of(problem, problem.tested)
    for owner in problem.topology.subsystems:
        cycle = cycle_of(problem.topology.cover, owner)
        members = members_of(metering, cycle)
        rows = np.r_[members.row, members.boundary[: members.boundary_start[-1]]]
        for part, surplus in enumerate(surpluses(metering, cycle, members)):
            own = rows[problem.meters.is_active[rows] != part]
            limits.append((set(own.tolist()), tolerated(surplus)))
    return simulator, fit, limits


def worst_errors(fit, limits, rng, size, is_conforming):
    """Of each row, in pu. No further meter could be wrong within the tolerated counts."""
    problem, sigma = fit.prepared.problem, fit.prepared.problem.sigma
    false_state = fit.state + 1e-6 * rng.standard_normal(fit.state.shape) * rng.lognormal(
        0, 2, (len(fit.state), 1)
    )
    change = (problem.measure(false_state) - problem.measure(fit.state))[
        problem.meters.quantity
    ] / sigma
    leverage = fit.factored.variance / sigma**2
    if not is_conforming:
        change = rng.choice([-1, 1], len(sigma)) * leverage * rng.uniform(0.7, 1.3, len(sigma))
    chosen = set()
    for row in np.argsort(-abs(change)).tolist():
        theirs = [(rows, most) for rows, most in limits if row in rows]
        if (
            theirs
            and not problem.layout.is_zero[row]
            and all(len(rows & chosen) < most for rows, most in theirs)
        ):
            chosen.add(row)
    rows, errors = np.array(sorted(chosen)), np.zeros(len(sigma))
    errors[rows] = size * change[rows] / np.quantile(abs(change[rows]), 0.75) * sigma[rows]
    return errors


def outcome(name, plan, size, is_conforming, **settings):
    """Over some frames: the meters that are wrong without a sign, and the share that is named."""
    simulator, fit, limits = grid(name, plan)
    points, problem = simulator.points, fit.prepared.problem
    meters, silent, named, planted = problem.meters, [], 0, 0
    point = meters.terms.point[np.minimum(meters.terms.start[:-1], len(meters.terms.point) - 1)]
    exact = np.where(points.analog, fit.points.estimated, fit.prepared.frame.values)
    for seed in range(3):
        rng = np.random.default_rng([seed, size])
        errors = worst_errors(fit, limits, rng, size, is_conforming)
        values = exact + rng.standard_normal(len(exact)) * points.sigma * points.analog
        rows = np.flatnonzero(errors)
        values[point[rows]] += errors[rows] / meters.terms.factor[meters.terms.start[rows]]
        clean = fit.prepared.frame
        estimate = estimator_for(simulator, **settings).step(
            Frame(clean.time, values, clean.quality, clean.sampled)
        )

        doubts = np.flatnonzero(estimate.buses.quality != BusQuality.GOOD)
        is_trusted = ~problem.topology.near(doubts, 1)[meters.bus] & ~problem.layout.is_zero
        is_named, is_large = outliers(estimate)[point], abs(errors) > NOISE_HIDES * problem.sigma
        is_off = ~(abs(estimate.points.estimated - exact) < NOISE_HIDES * points.sigma)[point]
        silent += [
            (seed, points.name[k]) for k in point[is_trusted & (is_off | (is_large & ~is_named))]
        ]
        named, planted = named + np.sum(is_named & is_large), planted + np.sum(is_large)
    return silent, named / planted if planted else 1.0


@pytest.mark.parametrize("is_conforming", [True, False], ids=["conforming", "leverage"])
@pytest.mark.parametrize("size", SIZES)
@pytest.mark.parametrize(("name", "plan"), METERINGS)
def test_tolerated_errors_are_identified_or_leave_a_doubt(name, plan, size, is_conforming):
    silent, named = outcome(name, plan, size, is_conforming)
    assert silent == []
    assert named > 0.75 or size > 300  # doubt is no way out, unless the frame is hopeless


def test_the_same_errors_fool_the_largest_normalised_residual():
    assert outcome("case118", "full", 300, True, method="lnr")[0]
