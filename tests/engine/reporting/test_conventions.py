from dataclasses import replace

import numpy as np
import pytest

from engine.builders import (
    Bench,
    case,
    codes,
    estimator_for,
    full_metering,
    simulated,
    warning,
    with_fields,
)
from gridtrim.engine.problem.estimate import BusQuality
from gridtrim.engine.reporting import conventions

BASE_KV = 132.0


def bench_of(kv=False, sigma=1.0):
    network = with_fields(case("case14"), buses={"base_kv": np.full(14, BASE_KV)})
    rows = full_metering(network)
    for name, row in rows.items():
        if name in ("P4", "P5", "P9", "P13", "P14", "Q4", "Q5", "Q9", "Q13", "Q14"):
            row["kind"] = row["kind"].replace("inj", "load")
        if row["kind"] == "vm" and kv:
            row |= {"unit": "kV", "sigma": 0.5}
        if row["kind"][0] in "pq":
            row["sigma"] = sigma
    return Bench(network, rows), rows


def spoiled(bench, rows, part, factor):
    own = np.array([part in f"{row['kind']} {row['end']}." for row in rows.values()])
    own = own & bench.points.analog
    frame = bench.frame(rng=np.random.default_rng(0))
    return replace(frame, values=frame.values * np.where(own, factor, 1))


@pytest.mark.parametrize(
    ("part", "factor", "said"),
    [
        ("_", 1000, "read in kW and kvar"),
        ("_", 0.01, "q_flow points read in pu"),
        ("vm", BASE_KV, "The vm points read in kV"),
        ("vm", 1 / BASE_KV, "The vm points read in pu"),
        ("_inj", -1, "The p_inj and q_inj points have the other sign"),
        ("_load", -1, "The p_load and q_load points have the other sign"),
        ("q_", -1, "The q_inj, q_load and q_flow points have the other sign"),
        ("p_", -1, "The p_inj, p_load and p_flow points have the other sign"),
        ("_flow", -1, "The p_flow and q_flow points have the other sign"),
        ("flow to", -1, "at the to end have the other sign"),
    ],
)
def test_one_diagnosis_comes_first_and_goes_with_the_mistake(part, factor, said):
    bench, rows = bench_of(kv=factor == 1 / BASE_KV)
    estimator = bench.estimator()
    estimate = estimator.step(spoiled(bench, rows, part, factor))
    assert said in warning(estimate, "unit_or_sign").message
    assert estimate.warnings[0].code == "unit_or_sign"
    assert estimate.status != "ok"
    assert BusQuality.GOOD not in estimate.buses.quality
    assert "unit_or_sign" not in codes(estimator.step(spoiled(bench, rows, part, 1)))


def test_the_sigmas_may_be_in_the_readings_unit_too():
    frame = spoiled(*bench_of(), "_", 1000)
    estimate = bench_of(sigma=1000.0)[0].estimate(frame)
    assert "read in kW and kvar" in warning(estimate, "unit_or_sign").message


def test_a_lasting_mistake_is_checked_and_not_searched_for(monkeypatch):
    bench, rows = bench_of()
    estimator, tried, trial = bench.estimator(), [], conventions._trial
    first = estimator.step(spoiled(bench, rows, "_inj", -1))
    monkeypatch.setattr(conventions, "_trial", lambda *given: tried.append(1) or trial(*given))
    second = estimator.step(spoiled(bench, rows, "_inj", -1))
    assert warning(second, "unit_or_sign") == warning(first, "unit_or_sign")
    assert len(tried) == 1


@pytest.mark.parametrize("fault", ["heavy", "overwhelm", "rtu_reversed", "rtu_scaled", "rtu_zero"])
def test_bad_meters_are_no_convention(fault):
    for seed in range(2):
        simulator = simulated("case14", seed=seed)
        simulator.plant(fault)
        assert "unit_or_sign" not in codes(estimator_for(simulator).step(simulator.scan().frame))
