"""What the estimate makes of dead, open-ended and separate parts of the grid."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_near,
    assert_state,
    case,
    codes,
    estimator_for,
    full_metering,
    meter,
    network_of,
    outliers,
    points_of,
    warning,
)
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.problem.estimate import BusQuality


@pytest.mark.parametrize("seed", range(3))
@pytest.mark.parametrize("first", [0, 1], ids=["live at first", "dead at first"])
def test_an_island_dies_and_is_energised_again(first, seed):
    bench, rng = Bench("case14"), np.random.default_rng(seed)
    estimator, cut = bench.estimator(), Truth(bench.network, opened=[11, 16])
    for truth in [bench.truth, cut, cut, bench.truth][first:]:
        estimate = estimator.step(bench.frame(truth, rng=rng))
        assert_near(estimate, truth)
        assert (
            estimate.status == ("degraded" if truth is cut else "ok")
            and not outliers(estimate).any()
        )
        assert codes(estimate) == ["dead"] * (truth is cut)
        if truth is cut:
            assert warning(estimate, "dead").buses == (10, 11)
            assert np.flatnonzero(estimate.buses.quality == BusQuality.DEAD).tolist() == [9, 10]
            assert not estimate.branches.p_mw[[10, 15, 17]].any()


@pytest.mark.parametrize("end", [0, 1])
def test_an_open_ended_line_draws_its_charging(end):
    rows = full_metering(case("case14")) | {"S2": meter("status", 2, ("from", "to")[end])}
    bench = Bench("case14", rows)
    truth = Truth(bench.network, opened=[(2, end)])
    estimate = bench.estimate(bench.frame(truth))
    assert_state(estimate, truth)
    assert estimate.branches.closed[1].tolist() == [end == 1, end == 0]
    assert estimate.branches.q_mvar[1, end] == 0 and not outliers(estimate).any()
    charging = -4.92 * truth.vm_pu[(4, 0)[end]] ** 2
    assert estimate.branches.q_mvar[1, 1 - end] == pytest.approx(charging, rel=0.01)


def test_each_island_of_a_file_has_its_own_reference():
    bench = Bench("case16ci")
    estimate = estimator_for(bench).step(bench.frame())
    assert estimate.status == "ok" and set(estimate.buses.island) == {1, 2, 3}
    assert_state(estimate, bench.truth)


def test_an_island_without_the_reference_has_its_lowest_bus_at_zero_until_it_rejoins():
    bench = Bench("case14")
    estimator, split = bench.estimator(), Truth(bench.network, opened=[10, 16, 17])
    estimator.step(bench.frame())
    estimate, apart = estimator.step(bench.frame(split)), [5, 9, 10, 11, 12, 13]
    split.va_deg[apart] -= split.va_deg[5]
    assert estimate.status == "ok"
    assert np.flatnonzero(estimate.buses.island != estimate.buses.island[0]).tolist() == apart
    assert_state(estimate, split)
    assert_state(estimator.step(bench.frame()), bench.truth)


def test_the_reference_keeps_the_files_angle():
    bench = Bench("case118")
    assert bench.estimate(bench.frame()).buses.va_deg[68] == pytest.approx(30)


def test_a_bus_splits_at_its_coupler_and_merges_again():
    ends = np.array([(0, 1), (1, 2), (0, 2), (2, 3), (3, 0), (3, 0)])
    network = network_of(ends, node_bus=[0, 1, 2, 1], switches=[(1, 3)])
    joined = network_of(np.where(ends == 3, 1, ends))
    rows = {n: row for n, row in full_metering(joined).items() if "flow" in row["kind"]}
    rows["V1"] = meter("vm", 1)
    points = points_of(network, rows | {"K": meter("status", 1, element_type="switch")})
    with Estimator(network, points) as estimator:
        for time, closed in enumerate([1, 0, 0, 1]):
            bench = Bench(joined if closed else network_of(ends), rows)
            values = np.r_[bench.frame().values, closed]
            sampled = np.where(points.analog, time, -np.inf)
            frame = Frame(float(time), values, np.zeros(len(values), np.int64), sampled)
            estimate = estimator.step(frame)
            assert estimate.status == "ok" and not outliers(estimate).any()
            assert estimate.buses.labels.parent.tolist() == [-1, -1, -1] + [2] * (not closed)
            assert_allclose(estimate.buses.va_deg, bench.truth.va_deg, atol=5e-3)
