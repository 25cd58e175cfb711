from dataclasses import replace

import numpy as np
import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import BusQuality, ViolationKind
from gridtrim.engine.simulation.simulator import Simulator

OVERLOAD, HIGH, LOW = ViolationKind


@pytest.fixture(scope="module")
def grid():
    network = load_network("case14")
    simulator = Simulator(network, "full", seed=1)
    scan = simulator.scan()
    exact = replace(scan.frame, values=scan.exact)
    with Estimator(network, simulator.points) as estimator:
        return network, simulator.points, exact, estimator.step(exact)


def limited(grid, loading=(), least=(), most=()):
    """The network with limits that the exact state has these loadings and distances to."""
    network, *_, estimate = grid
    mva = np.hypot(estimate.branches.p_mw, estimate.branches.q_mvar).max(axis=1)
    ratings, ranges = np.full(len(mva), np.nan), np.full((14, 2), np.nan)
    for row, share in loading:
        ratings[row] = mva[row] / share / network.base_mva
    for side, given in enumerate((least, most)):
        for row, distance in given:
            ranges[row, side] = estimate.buses.vm_pu[row] + distance
    branches = replace(network.branches, rating_pu=ratings)
    return replace(network, branches=branches, buses=replace(network.buses, vm_range=ranges))


def test_the_worst_comes_first_and_the_status_stays(grid):
    _, points, exact, _ = grid
    network = limited(
        grid, [(0, 1.05), (2, 1.6), (3, 0.99)], [(4, 0.02)], [(8, -0.01), (9, -0.001)]
    )
    with Estimator(network, points) as estimator:
        estimate = estimator.step(exact)
    found = estimate.violations
    assert list(zip(found.kind, found.element, strict=True)) == [
        (OVERLOAD, 3), (LOW, 5), (HIGH, 9), (OVERLOAD, 1),
    ]  # fmt: skip
    assert found.value[0] / found.limit[0] == pytest.approx(1.6) and found.certain.all()
    assert estimate.branches.loading[[0, 2, 3]] == pytest.approx([105, 160, 99])
    assert estimate.status == "ok" and np.isnan(estimate.branches.loading[1])


def test_one_ends_only_well_inside_its_limit_also_after_a_restore(grid):
    """Voltages times k and powers times k squared are another state of the same grid."""
    _, points, exact, _ = grid
    network, saved, began = limited(grid, [(0, 1.0)]), None, []
    for step, share in enumerate([0.99, 1.01, 0.99, 1.01, 0.97, 0.99]):
        factor = np.where(points.kind == Kind.VM, share**0.5, np.where(points.analog, share, 1))
        time = exact.time + 2 * step
        sampled = np.where(points.analog, time, -np.inf)
        with Estimator(network, points) as estimator:
            if saved:
                estimator.restore(saved)
            frame = replace(exact, time=time, values=exact.values * factor, sampled=sampled)
            began.append(list(estimator.step(frame).violations.since - exact.time))
            saved = estimator.save()
    assert began == [[], [2], [2], [2], [], []]


def test_one_in_a_doubted_place_is_uncertain():
    network = load_network("case_ieee30")
    network = replace(network, branches=replace(network.branches, rating_pu=np.full(41, 1e-4)))
    ends, seen = network.nodes.bus[network.branches.nodes], set()
    for seed in range(6):
        simulator = Simulator(network, seed=seed)
        simulator.plant("overwhelm")
        with Estimator(network, simulator.points) as estimator:
            estimate = estimator.step(simulator.scan().frame)
        found, is_good = estimate.violations, estimate.buses.quality == BusQuality.GOOD
        rows, own = (column[found.kind == OVERLOAD] for column in (found.row, found.certain))
        assert own.tolist() == is_good[ends[rows]].all(axis=1).tolist()
        seen |= set(found.certain.tolist())
    assert seen == {True, False}
