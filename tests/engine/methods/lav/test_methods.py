import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import (
    Bench,
    Truth,
    assert_state,
    case,
    estimator_for,
    full_metering,
    meter,
    simulated,
)
from engine.methods.lav.rouhi import LINES, five_buses
from gridtrim.engine.problem.estimate import BusQuality, TopologyError
from gridtrim.engine.simulation.placement import equipped

BOTH = pytest.mark.parametrize("method", ["lav", "lav-direct"])
# In pu and degrees. The direct method adds up the noise of single meters along a tree.
NEAR = {"lav": (0.01, 0.5), "lav-direct": (0.02, 2.0)}
FOUR = {"P23": "reversed", "P3": "reversed", "P45": 8.5, "Q45": 2.4}
EXACT = [1.0474, -0.0490, 1.0242, -0.0872, 1.0236, -0.0930, 1.0179, -0.1073]
# Meters, bad data, and V and angle at buses 2 to 5: by least squares, and by the direct method.
TABLE_6_1 = {
    1: ("5a", {"P24": "reversed"},
        [1.0482, -0.0469, 1.0275, -0.0777, 1.0270, -0.0830, 1.0191, -0.1037], EXACT),
    2: ("5a", {"P3": 0.0},
        [1.0489, -0.0450, 1.0298, -0.0703, 1.0278, -0.0799, 1.0191, -0.1032], EXACT),
    3: ("5b", {"Q5": "reversed"},
        [1.0491, -0.0497, 1.0245, -0.0876, 1.0242, -0.0935, 1.0278, -0.1107], EXACT),
    4: ("5a", {"Q34": 0.0},
        [1.0472, -0.0489, 1.0241, -0.0872, 1.0231, -0.0928, 1.0174, -0.1072],
        [1.0469, -0.0488, 1.0242, -0.0872, 1.0220, -0.0925, 1.0164, -0.1070]),
    5: ("5b", FOUR,
        [1.0519, -0.0364, 1.0417, -0.0372, 1.0383, -0.0504, 1.0220, -0.0920],
        [1.0474, -0.0490, 1.0403, -0.0381, 1.0360, -0.0548, 1.0179, -0.1073]),
    6: ("5a", FOUR,
        [1.0507, -0.0394, 1.0386, -0.0452, 1.0351, -0.0587, 1.0202, -0.0967], EXACT),
}  # fmt: skip


def rouhi_test(number, method):
    meters, bad, *_ = TABLE_6_1[number]
    bench = five_buses(meters)
    read = {name: -bench.true(name) if how == "reversed" else how for name, how in bad.items()}
    return bench, bench.estimate(bench.frame(read=read), method=method)


@pytest.mark.parametrize("number", TABLE_6_1)
def test_rouhi_table_6_1(number):
    for method, published in zip(("wls", "lav-direct"), TABLE_6_1[number][2:], strict=True):
        buses = rouhi_test(number, method)[1].buses
        ours = np.c_[buses.vm_pu, np.radians(buses.va_deg)][1:].ravel()
        assert_allclose(ours, published, atol=1e-4, rtol=0, err_msg=method)


@pytest.mark.parametrize("number", [1, 2, 3])
def test_rouhi_s_single_errors_are_named(number):
    bench, estimate = rouhi_test(number, "lav-direct")
    assert bench.named(estimate) == set(TABLE_6_1[number][1])


def test_rouhi_s_failure_with_four_errors_is_not_called_ok():
    estimate = rouhi_test(5, "lav-direct")[1]
    assert estimate.status != "ok" and estimate.buses.quality[2] == BusQuality.DOUBTED


@BOTH
@pytest.mark.parametrize("seed", range(3))
def test_outliers_are_named(method, seed):
    bench, errors = Bench("case14"), {"P3from": 30.0, "Q13to": -25.0}
    frame = bench.frame(rng=np.random.default_rng(seed), add=errors)
    estimate = bench.estimate(frame, method=method)
    assert bench.named(estimate) == set(errors) and not estimate.topology_errors
    assert_state(estimate, bench.truth, *NEAR[method])


@BOTH
def test_one_of_two_meters_that_disagree_is_a_doubt(method):
    rows = full_metering(case("case14"))
    for name in ("P8", "P14to"):  # P14from and bus 7's balance are all that see bus 8's power
        del rows[name]
    rows |= {"free": meter("free_inj", 7), "twin": rows["P14from"]}
    bench = Bench("case14", rows)
    estimate = bench.estimate(bench.frame(add={"twin": 40.0}), method=method)
    assert estimate.status == "degraded" and estimate.buses.quality[6] == BusQuality.DOUBTED


@BOTH
def test_zero_injections_are_exact(method):
    simulator = simulated("case118")
    estimator, passive = estimator_for(simulator, method=method), ~equipped(simulator.network)
    for _ in range(2):
        buses = estimator.step(simulator.scan().frame).buses
        assert_allclose(np.r_[buses.p_mw[passive], buses.q_mvar[passive]], 0, atol=1e-3)


@BOTH
def test_it_goes_through_as_many_rows_as_there_are_unknowns(method):
    bench = Bench("case14")
    estimate = bench.estimate(bench.frame(rng=np.random.default_rng(0)), method=method)
    assert np.count_nonzero(estimate.points.score < 2e-3) == 27 - 2  # bus 7's zeros are the rest


@BOTH
def test_islands_are_estimated_apart(method):
    bench = Bench("case14")
    cut = {f"{part}{k}{end}": np.nan for part in "PQ" for k in (8, 9, 10) for end in ("from", "to")}
    cut |= {f"{part}{bus}": np.nan for part in "PQ" for bus in (4, 5, 6, 9)}
    bench = Bench("case14", full_metering(bench.network) | {"free": meter("free_inj", 7)})
    estimate = bench.estimate(bench.frame(read=cut), method=method)
    assert len(set(estimate.buses.island)) == 2
    assert_allclose(estimate.buses.vm_pu, bench.truth.vm_pu, atol=1e-5)


def test_a_voltage_beyond_its_limit_is_held_there():
    bench = Bench("case14")
    assert bench.truth.vm_pu.max() == pytest.approx(1.09)
    limited = bench.estimate(bench.frame(), method="lav-direct", max_vm_pu=1.08, min_vm_pu=1.0)
    assert limited.buses.vm_pu.max() == 1.08 and limited.buses.vm_pu.min() >= 1.0
    assert_state(bench.estimate(bench.frame(), method="lav-direct", max_vm_pu=1.1), bench.truth)


@pytest.mark.parametrize("line", ["25", "45"])
def test_the_lines_of_rouhi_s_table_6_4(line):
    bench, branch = five_buses(), LINES.index(line) + 1
    assert not bench.estimate(bench.frame(), method="lav-direct").topology_errors
    truth = Truth(bench.network, opened=[branch])
    estimate = bench.estimate(bench.frame(truth), method="lav-direct")
    assert estimate.topology_errors == (TopologyError("branch", branch, "closed", "open", True),)
    assert_state(estimate, truth)


@pytest.mark.parametrize("is_open", [True, False])
@pytest.mark.parametrize("branch", [3, 4, 7])
def test_a_wrong_status_is_corrected_until_it_comes_right(branch, is_open):
    bench, rng = Bench("case14"), np.random.default_rng(branch)
    truths = [Truth(bench.network, opened=[branch]), bench.truth][:: 1 if is_open else -1]
    estimator, status = bench.estimator(method="lav-direct"), {f"S{branch}": float(is_open)}
    for truth, wrong in zip([truths[0], *truths], ([branch], [branch], []), strict=True):
        estimate = estimator.step(bench.frame(truth, rng=rng, read=status))
        assert [error.element for error in estimate.topology_errors] == wrong
        assert_state(estimate, truth, *NEAR["lav-direct"])


@pytest.mark.parametrize(("statuses", "applied"), [("report", [False]), ("trust", [])])
def test_the_line_test_obeys_the_statuses_setting(statuses, applied):
    bench = Bench("case14")
    frame = bench.frame(read={"S3": 0.0})
    estimate = bench.estimate(frame, method="lav-direct", statuses=statuses)
    assert [error.applied for error in estimate.topology_errors] == applied


def test_injections_that_mimic_an_open_line_do_not_outvote_its_flow_meters():
    bench = Bench("case14")
    read = {
        f"{part}{bus}": bench.true(f"{part}{bus}") - bench.true(f"{part}3{end}")
        for part in "PQ"
        for bus, end in ((2, "from"), (3, "to"))
    }
    assert not bench.estimate(bench.frame(read=read), method="lav-direct").topology_errors


def test_a_correction_that_no_longer_fits_is_undone():
    bench = five_buses()
    estimator = bench.estimator(method="lav-direct")
    assert estimator.step(bench.frame(Truth(bench.network, opened=[7]))).topology_errors
    assert not estimator.step(bench.frame()).topology_errors
