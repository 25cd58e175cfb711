"""Plans, against a checker that knows only the rank of the trusted meters' equations."""

from itertools import combinations

import numpy as np
import pytest
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from engine.builders import Bench, case, full_metering
from gridtrim.engine.calibration import plan as planning
from gridtrim.engine.calibration.plan import make_plan
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.simulator import Simulator


def fully_metered(name):
    network = case(name)
    return network, Bench(network, full_metering(network)).points


def reaches_all(network, points, rtus, zero_injections=False):
    """With random admittances: the trusted P meters fix every angle, and there is a voltage."""
    trusted, ends = np.isin(points.rtu_names, rtus)[points.rtu], network.branches.nodes
    n, rng = len(network.buses.id), np.random.default_rng(0)
    flows = points.element[trusted & (points.kind == Kind.P_FLOW)]
    ties = sp.coo_array((np.ones(len(flows)), ends[flows].T), shape=(n, n))
    count, piece = connected_components(ties, directed=False)
    laplacian, weight = np.zeros((n, count)), rng.uniform(1, 2, len(ends))
    for here, there in (ends.T, ends.T[::-1]):
        np.add.at(laplacian, (here, piece[here]), weight)
        np.add.at(laplacian, (here, piece[there]), -weight)
    known = points.element[trusted & (points.kind == Kind.P_INJ)]
    if zero_injections:
        active = np.r_[network.loads.node, network.generators.node]
        known = np.union1d(known, np.setdiff1d(np.arange(n), active))
    rank = np.linalg.matrix_rank(laplacian[known], 1e-8) if len(known) else 0
    return rank == count - 1 and (trusted & (points.kind == Kind.VM)).any()


def planned(network, points, cost=None, zero_injections=False, seconds=30):
    cost = np.ones(len(points.rtu_names)) if cost is None else cost
    return make_plan(network, points, cost, zero_injections, seconds)


@pytest.mark.parametrize(("name", "fewest"), [("case14", 4), ("case_ieee30", 10)])
def test_the_papers_networks_need_fewer_than_it_found(name, fewest):
    network, points = fully_metered(name)
    plan = planned(network, points)
    assert len(plan.field) == plan.bound == fewest
    assert reaches_all(network, points, plan.field)
    assert not any(
        reaches_all(network, points, rest) for rest in combinations(plan.field, fewest - 1)
    )
    followers = [rtu for wave in plan.order for rtu in wave]
    assert sorted(plan.field + followers) == sorted(points.rtu_names) and not plan.unreached


def test_no_three_will_do_on_ieee_14():
    network, points = fully_metered("case14")
    assert not any(
        reaches_all(network, points, three) for three in combinations(points.rtu_names, 3)
    )


@pytest.mark.parametrize("zero_injections", [False, True])
@pytest.mark.parametrize("metering", ["lean", "typical"])
def test_other_meterings(metering, zero_injections):
    network = case("case_ieee30")
    points = Simulator(network, metering).points
    plan = planned(network, points, zero_injections=zero_injections)
    assert reaches_all(network, points, plan.field, zero_injections) and plan.cost == plan.bound


def test_costs_and_what_is_calibrated_or_cannot_be_visited():
    network, points = fully_metered("case14")
    names, cost = np.array(points.rtu_names), np.random.default_rng(0).uniform(1, 9, 14)
    cost[[3, 11]] = np.inf, 0
    plan = planned(network, points, cost)
    assert plan.calibrated == [names[11]] and names[3] not in plan.field
    sets = (list(rtus) for size in range(3, 8) for rtus in combinations(range(14), size))
    cheaper = (rtus for rtus in sets if cost[rtus].sum() < plan.cost - 1e-9)
    assert not any(reaches_all(network, points, names[[*rtus, 11]]) for rtus in cheaper)
    assert reaches_all(network, points, plan.field + plan.calibrated)


def test_meters_that_no_visit_can_reach_are_named():
    network, points = fully_metered("case14")
    plan = planned(network, points, np.where(np.isin(points.rtu_names, ["S7", "S8"]), np.inf, 1))
    assert {name for name in points.name if name.startswith("S8.") and "status" not in name} <= set(
        plan.unreached
    )
    assert not any(name.startswith("S1.") for name in plan.unreached)


def test_annealing_alone_does_as_well_as_the_paper(monkeypatch):
    monkeypatch.setattr(planning, "EXACT_SHARE", 0)
    monkeypatch.setattr("gridtrim.engine.calibration.annealing.STALLED_TRIES", 10)
    network, points = fully_metered("case_ieee30")
    plan = planned(network, points, seconds=600)
    assert plan.bound <= 10 <= len(plan.field) <= 11 and reaches_all(network, points, plan.field)


def test_a_large_grid_gets_a_plan_however_short_the_time():
    network = case("case2869pegase")
    points = Simulator(network, "full").points
    plan = planned(network, points, seconds=2)
    assert plan.bound <= plan.cost < 2869 / 2 and reaches_all(network, points, plan.field)
