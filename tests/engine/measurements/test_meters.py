"""Injections that are sums of points, and those that are zero."""

import numpy as np
import pytest

from engine.builders import Bench, Truth, case, codes, full_metering, meter, with_fields
from gridtrim.engine.problem.estimate import Verdict

# Bus 2 of IEEE 14 generates 40 MW and consumes 21.7 MW. Here it has two generators.
UNITS = {"A": meter("p_gen", 2, equipment="a"), "B": meter("p_gen", 2, equipment="b")}
LOAD, TWIN = {"D": meter("p_load", 2)}, {"A2": UNITS["A"]}
TRUE = {"A": 25.0, "A2": 25.0, "B": 15.0, "D": 21.7, "G": 40.0}


def summed(parts):
    network = case("case14")
    old = network.generators
    more = {"node": 1, "power": 0, "vm_pu": old.vm_pu[1], "in_service": True}
    columns = {name: np.r_[getattr(old, name), value] for name, value in more.items()}
    network = with_fields(network, generators=columns | {"name": [*old.name, "second"]})
    rows = full_metering(network)
    del rows["P2"]
    return Bench(network, rows | parts), {name: TRUE[name] for name in parts}


@pytest.mark.parametrize(
    "parts", [{"G": meter("p_gen", 2)} | LOAD, UNITS | LOAD, UNITS | TWIN | LOAD]
)
def test_different_equipment_adds_up_and_the_same_is_redundant(parts):
    bench, read = summed(parts)
    estimate = bench.estimate(bench.frame(read=read))
    assert set(parts) <= bench.named(estimate, Verdict.GOOD)
    assert estimate.buses.p_mw[1] == pytest.approx(18.3, abs=0.01)
    for name, value in read.items():
        assert estimate.points.estimated[bench.index[name]] == pytest.approx(value, abs=0.01)


@pytest.mark.parametrize("parts", [UNITS, LOAD, {"A": UNITS["A"]} | TWIN | LOAD])
def test_an_incomplete_sum_is_not_the_injection(parts):
    bench, read = summed(parts)
    estimate = bench.estimate(bench.frame(read=read))
    assert bench.named(estimate, Verdict.UNUSED) == set(parts) and estimate.status == "ok"
    assert estimate.buses.p_mw[1] == pytest.approx(18.3, abs=0.01)


@pytest.mark.parametrize("wrong", ["A", "A2"])
def test_a_redundant_point_pins_the_error_on_its_twin(wrong):
    bench, read = summed(UNITS | TWIN | LOAD)
    estimate = bench.estimate(bench.frame(read=read, add={wrong: 40}))
    assert bench.named(estimate) == {wrong}
    assert estimate.points.estimated[bench.index[wrong]] == pytest.approx(25, abs=0.1)


def test_a_bad_sum_is_questionable_unless_one_of_its_points_jumped():
    bench, read = summed(UNITS | LOAD)
    cold = bench.estimate(bench.frame(read=read, add={"D": 40}))
    assert bench.named(cold, Verdict.QUESTIONABLE) == {"A", "B", "D"}
    estimator = bench.estimator()
    estimator.step(bench.frame(read=read))
    for _ in range(2):
        assert bench.named(estimator.step(bench.frame(read=read, add={"D": 40}))) == {"D"}


def test_a_sum_with_a_lost_point_is_unused():
    bench, read = summed(UNITS | LOAD)
    estimate = bench.estimate(bench.frame(read=read | {"B": np.nan}))
    assert bench.named(estimate, Verdict.UNUSED) == {"A", "D"} and not bench.named(estimate)


def test_free_inj_lets_a_passive_bus_have_a_load():
    bench = Bench("case14", full_metering(case("case14")) | {"free": meter("free_inj", 7)})
    estimate = bench.estimate(bench.frame(Truth(bench.network, more_load={7: 20})))
    assert estimate.buses.p_mw[6] == pytest.approx(-20, abs=0.01)
    assert "zero_injection" not in codes(estimate)


def test_zero_inj_holds_a_bus_that_has_a_load_in_the_file():
    rows = full_metering(case("case14")) | {"zero": meter("zero_inj", 11)}
    bench = Bench("case14", {name: row for name, row in rows.items() if name not in ("P11", "Q11")})
    truth = Truth(bench.network, more_load={11: -3.5 - 1.8j})
    buses = bench.estimate(bench.frame(truth, rng=np.random.default_rng(0))).buses
    assert [buses.p_mw[10], buses.q_mvar[10]] == pytest.approx([0, 0], abs=0.005)


def test_every_point_of_a_sum_in_a_failed_rtu_is_an_outlier():
    rows = {name: row for name, row in full_metering(case("case14")).items() if name != "P2"}
    parts = {"made": meter("p_gen", 2, rtu="R2"), "used": meter("p_load", 2, rtu="R2")}
    bench = Bench("case14", rows | parts)
    estimate = bench.estimate(bench.frame(read=dict.fromkeys(bench.powers_of("R2"), 0.0)))
    assert estimate.status == "ok" and parts.keys() <= bench.named(estimate)
