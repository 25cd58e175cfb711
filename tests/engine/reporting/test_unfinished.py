"""What a frame may not claim while its statuses are unsettled."""

from dataclasses import replace
from types import SimpleNamespace

import numpy as np
import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import BusQuality
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import prepare_frame
from gridtrim.engine.reporting.doubts import warn_of_unsearched
from gridtrim.engine.reporting.notices import NO_ROWS, Notices
from gridtrim.engine.reporting.state import bus_state
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings


def model_of(case):
    simulator = Simulator(network := load_network(case), "full")
    return GridModel(network, simulator.points, EstimatorSettings()), simulator.scan().frame


@pytest.mark.parametrize("statuses_are_untried", [False, True])
def test_a_far_outlier_is_in_doubt_while_statuses_are_untried(statuses_are_untried):
    model, frame = model_of("case118")
    prepared = prepare_frame(model, frame, None, None)
    bus, first = prepared.meters.bus, np.array([0])
    fit = SimpleNamespace(excluded=np.arange(len(bus)) == np.argmax(bus == 110))
    outcome = SimpleNamespace(is_hopeless=False, unsearched=first, fit=fit)
    notices = Notices(prepared.topology.partition.labels, frame.time, ())
    warn_of_unsearched(prepared, outcome, None, first if statuses_are_untried else NO_ROWS, notices)
    assert notices.doubted[0] and notices.doubted[110] == statuses_are_untried


@pytest.mark.parametrize("was_cut_there", [False, True])
def test_one_untried_status_does_not_doubt_a_grid_for_its_chronic_bad_meters(was_cut_there):
    simulator = Simulator(network := load_network("case118"), "full", chronic=0.04)
    with Estimator(network, simulator.points, EstimatorSettings()) as estimator:
        for _ in range(3):
            estimator.step(simulator.scan().frame)
        previous = estimator.previous
    prepared, excluded = previous.prepared, previous.history.excluded
    topology, chronic = prepared.topology, prepared.meters.bus[excluded]
    assert topology.near(chronic, 1).mean() > 0.5
    if was_cut_there:
        earlier = Notices(topology.partition.labels, 0.0, ())
        earlier.add("search_budget", "", chronic.max(keepdims=True))
        previous = replace(previous, warnings=tuple(earlier.warnings))
    fit, first = SimpleNamespace(excluded=excluded), np.array([0])
    outcome = SimpleNamespace(is_hopeless=False, unsearched=NO_ROWS, fit=fit)
    notices = Notices(topology.partition.labels, prepared.frame.time, ())
    warn_of_unsearched(prepared, outcome, previous, first, notices)
    assert notices.doubted[0] and notices.doubted.mean() < 0.2
    assert notices.doubted[chronic.max()] == was_cut_there


@pytest.mark.parametrize(("volts", "quality"), [(0.0, "DEAD"), (1.0, "UNOBSERVABLE")])
def test_a_doubted_island_whose_voltmeters_disagree_is_not_called_dead(volts, quality):
    model, frame = model_of("case14")
    network, points, values = model.network, model.points, frame.values.copy()
    inside = np.isin(network.buses.id, (12, 13, 14))
    ends = inside[network.nodes.bus[network.branches.nodes]]
    cut = np.flatnonzero(ends[:, 0] != ends[:, 1])
    values[(points.kind == Kind.STATUS) & np.isin(points.element, cut)] = 0
    values[points.analog & inside[model.point_bus]] = 0
    meter = (points.kind == Kind.VM) & (model.point_bus == 13)
    values[meter] = volts / points.per_unit[meter]
    prepared = prepare_frame(model, replace(frame, values=values), None, None)
    state = np.tile([0.0, 1.0], (14, 1))
    found = bus_state(network, prepared, state, prepared.problem.measure(state), inside | True)
    assert set(found.quality[inside]) == {BusQuality[quality]}
