"""The orthogonal solver against the Cholesky one, and on fits that only it can hold."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import Bench, Truth, assert_state, case, full_metering, with_fields
from engine.linalg.test_linear import Drawn
from gridtrim.engine.linalg import cholesky
from gridtrim.engine.linalg.orthogonal import MultifrontalQr, is_cancelled
from gridtrim.engine.problem import least_squares as problem


@pytest.mark.parametrize(
    "draw", [("case14", 0), ("case57", 2), ("case57", 7), ("case118", 3), ("case57", 4, True)]
)
def test_it_agrees_with_the_gain_matrix(draw):
    drawn = Drawn(*draw)
    structure, factor, jacobian = drawn.sparse
    rows = structure, drawn.schedule, jacobian, drawn.weight, drawn.held
    orthogonal, residual = MultifrontalQr(*rows), drawn.rng.standard_normal(len(drawn.weight))
    step, moved = cholesky.least_squares(*drawn.sparse, drawn.weight, residual)
    by_its_factor = cholesky.least_squares(
        structure, orthogonal.factor(), jacobian, drawn.weight, residual
    )
    for ours in (orthogonal.solve(residual), by_its_factor):
        assert_allclose(ours[0], step, atol=1e-9)
        assert_allclose(ours[1], moved, atol=1e-9)
    assert_allclose(orthogonal.variance(), np.diag(drawn.covariance), atol=1e-7)
    assert not is_cancelled(*rows, factor.pivot)


def shorted(impedance):
    """The power flow cannot start so far off, so its solution is carried down from 0.001 pu."""
    network, shorts = case("case_ieee30"), [6, 26]
    near, far = network.branches.nodes[shorts].T

    def with_impedance(value, **buses):
        changed = network.branches.impedance.copy()
        changed[shorts] = value
        return with_fields(network, branches={"impedance": changed}, buses=buses)

    def carried(truth, share):
        volts = truth.vm_pu * np.exp(1j * np.radians(truth.va_deg))
        volts[far] = volts[near] + share * (volts[far] - volts[near])
        return {"va_rad": np.angle(volts), "vm_pu": abs(volts)}

    bench = Bench(with_impedance(1e-6j, **carried(Truth(with_impedance(1e-3j)), 1e-3)))
    state = np.stack(list(carried(bench.truth, abs(impedance) / 1e-6).values()), axis=1)
    bench.network = with_impedance(impedance)
    bench.truth.quantities[:] = bench.prepared().problem.measure(state)
    return bench


def weighted():
    """Sigmas from 10 W to 10 MW, so weights are twelve orders apart."""
    rows = full_metering(case("case_ieee30"))
    for k, row in enumerate(row for row in rows.values() if row["unit"] in ("MW", "Mvar")):
        row["sigma"] = 1e-5 if k % 17 == 0 else 10.0 if k % 3 == 0 else 1.0
    return Bench("case_ieee30", rows)


HARD = {"1e-7": lambda: shorted(1e-7j), "1e-9": lambda: shorted(1e-9j), "weights": weighted}


@pytest.mark.parametrize("method", ["wls", "lts"])
@pytest.mark.parametrize("name", HARD)
def test_it_takes_over_and_finds_the_state(name, method):
    bench = HARD[name]()
    estimate = bench.estimate(bench.frame(), method=method)
    assert estimate.status == "ok"
    assert_state(estimate, bench.truth)
    assert_allclose(estimate.branches.p_mw, 100 * bench.truth.flows[:, :, 0], atol=0.05)


@pytest.mark.parametrize("name", HARD)
def test_bad_meters_are_still_found(name):
    bench, rng = HARD[name](), np.random.default_rng(0)
    estimator = bench.estimator()
    for bad in ({}, {"P7from": 150}, {"P7from": 150, "Q26to": -150}, {}):
        estimate = estimator.step(bench.frame(rng=rng, add=bad))
        assert (estimate.status, bench.named(estimate)) == ("ok", set(bad))


def test_the_gain_matrix_alone_would_fail(monkeypatch):
    monkeypatch.setattr(problem, "is_cancelled", lambda *_: False)
    bench = HARD["1e-9"]()
    estimate = bench.estimate(bench.frame(), method="wls")
    assert not np.allclose(estimate.branches.p_mw, 100 * bench.truth.flows[:, :, 0], atol=0.05)
