"""The scoring behind docs/accuracy.md, on estimates that are known to be right or wrong."""

from dataclasses import replace
from importlib import import_module
from pathlib import Path

import numpy as np
import pytest

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.problem.estimate import BusQuality, Verdict
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings


@pytest.fixture
def score(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[1] / "loadtest")
    return import_module("accuracy_scores").score


def estimated(fault, method="lts"):
    simulator = Simulator(load_network("case14"), "full")
    settings = EstimatorSettings(method=method, workers=1)
    with Estimator(simulator.network, simulator.points, settings) as estimator:
        estimator.step(simulator.scan().frame)
        simulator.plant(fault)
        scan = simulator.scan()
        return simulator, scan, estimator.step(scan.frame)


@pytest.mark.parametrize("sigmas", [7, np.nan])
def test_a_wrong_flow_is_off_and_is_silent_unless_its_bus_is_doubted(score, sigmas):
    simulator, scan, estimate = estimated("clean")
    assert score(simulator, scan, estimate).off == 0

    flow = np.argmax(simulator.points.kind == Kind.P_FLOW)
    values = estimate.points.estimated.copy()
    values[flow] = scan.exact[flow] + sigmas * simulator.points.sigma[flow]
    wrong = replace(estimate, points=replace(estimate.points, estimated=values))
    counts = score(simulator, scan, wrong)
    assert (counts.off, counts.silent, counts.silent_frames) == (1, 1, 1)

    network, quality = simulator.network, estimate.buses.quality.copy()
    ends = network.nodes.bus[network.branches.nodes[simulator.points.element[flow]]]
    quality[ends[0]] = BusQuality.DOUBTED
    counts = score(simulator, scan, replace(wrong, buses=replace(wrong.buses, quality=quality)))
    assert (counts.off, counts.silent, counts.doubted) == (1, 0, 1)


def test_naming_the_wrong_meters_counts_as_blame(score):
    simulator, scan, estimate = estimated("gross")
    right = score(simulator, scan, estimate)
    assert (right.gross, right.found, right.blamed) == (3, 3, 0)

    verdict = np.where(scan.bad, Verdict.GOOD, Verdict.OUTLIER)
    wrong = replace(estimate, points=replace(estimate.points, verdict=verdict))
    counts = score(simulator, scan, wrong)
    assert (counts.found, counts.blamed) == (0, counts.meters - 3)


@pytest.mark.parametrize(("method", "found"), [("lts", 1), ("lnr", 0)])
def test_a_wrong_status_is_found_only_if_it_is_named(score, method, found):
    counts = score(*estimated("false_closed", method))
    assert (counts.statuses, counts.statuses_found) == (1, found)
