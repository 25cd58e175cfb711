import numpy as np
import pytest
from numpy.testing import assert_allclose
from scipy.optimize import linprog

from engine.baddata.subsystems.test_verdicts import example, thesis
from engine.builders import Bench, assert_near, assert_state, meter, network_of
from gridtrim.engine.methods.elemental import (
    elemental_sets,
    exact_fits,
    losses,
    median_loss,
    surplus_of,
    trimmed_loss,
)
from gridtrim.schemas.errors import InputError

WHOLE = ["lms-whole", "lts-whole"]
# Cheniae 1994, eq. 2.23. The true angles are 0, and the tenth reading is wrong.
H = np.array([
    [1, -1, 0, 0, 1, 2, -1, 0, 0, 0], [0, 0, 1, -1, -1, -1, -1, -1, 0, 0],
    [0, 0, 0, 0, 0, 0, 0, 2, 1, -1], [0, 0, 0, 0, 0, 0, -1, -1, -1, 2],
], float).T  # fmt: skip
Z = 30.0 * np.eye(10)[9]


def optima(fits, loss):
    return {tuple(fit) for fit in fits[loss < loss.min() + 1e-9].round(9).tolist()}


def test_eq_2_23_has_two_equal_lav_optima():
    """An LAV optimum is a mixture of elemental fits, so these are all the corners."""
    fits = exact_fits(H, Z, elemental_sets(H))
    assert optima(fits, abs(Z - fits @ H.T).sum(axis=1)) == {(0, 0, 0, 0), (0, 0, 10, 20)}
    assert abs(Z - H @ [0, 0, 10, 20]).tolist() == [0, 0, 0, 0, 0, 0, 20, 0, 10, 0]  # eq. 2.25
    bounds, unit = [(None, None)] * 4 + [(0, None)] * 20, np.eye(10)
    least = linprog([0] * 4 + [1] * 20, A_eq=np.c_[H, unit, -unit], b_eq=Z, bounds=bounds)
    assert least.fun == pytest.approx(30)


@pytest.mark.parametrize("loss", [median_loss, trimmed_loss])
def test_eq_2_23_has_one_optimum_of_lms_and_lts(loss):
    fits, surplus = exact_fits(H, Z, elemental_sets(H)), surplus_of(H)
    assert surplus == 2
    assert optima(fits, losses(Z - fits @ H.T, (surplus + 1) // 2, loss)) == {(0, 0, 0, 0)}


@pytest.mark.parametrize("method", ["lts", *WHOLE])
def test_the_network_of_eq_2_23(method):
    flows = [(1, "from"), (1, "to"), (2, "from"), (2, "to"), (3, "from"), (5, "from")]
    rows = {f"V{bus}": meter("vm", bus) for bus in range(1, 6)} | {"free": meter("free_inj", 2)}
    for part in "pq":
        rows |= {f"{part}{k}{end}": meter(f"{part}_flow", k, end) for k, end in flows}
        rows |= {f"{part}{bus}": meter(f"{part}_inj", bus) for bus in (1, 3, 4, 5)}
    bench = Bench(network_of([(0, 4), (1, 4), (0, 1), (1, 2), (2, 3), (3, 4)]), rows)
    estimate = bench.estimate(bench.frame(add={"p4": 30.0}), method=method)
    assert bench.named(estimate) == {"p4"}
    assert_state(estimate, bench.truth)


def test_drawn_sets_are_elemental_and_keep_the_constraints():
    sets = elemental_sets(H, np.where(np.arange(10) == 6, 1e4, 1.0), most=100)
    assert {tuple(s) for s in sets} <= {tuple(s) for s in elemental_sets(H) if 6 in s}
    assert len({tuple(s) for s in sets}) > 15
    assert_allclose(exact_fits(H, H @ [1, 2, 3, 4], sets), [[1, 2, 3, 4]] * 100)


@pytest.mark.parametrize("method", WHOLE)
def test_one_bad_meter_of_each_kind_is_found(method):
    bench, errors = Bench("case14"), {"P3from": 30.0, "Q13to": -25.0}
    estimate = bench.estimate(bench.frame(rng=np.random.default_rng(0), add=errors), method=method)
    assert bench.named(estimate) == set(errors) and estimate.status == "ok"
    assert_near(estimate, bench.truth)


@pytest.mark.parametrize("method", WHOLE)
def test_the_twelve_errors_of_the_thesis_take_decomposition(method):
    bench = thesis()
    frame, wrong = example(bench, None)
    assert bench.named(bench.estimate(frame)) == wrong
    whole = bench.estimate(frame, method=method)
    assert bench.named(whole) != wrong and whole.status != "ok"


@pytest.mark.parametrize("method", WHOLE)
def test_a_large_grid_is_refused_before_any_frame(method):
    with pytest.raises(InputError, match=r"at most 30 buses .* has 57 .* use lts"):
        Bench("case57").estimator(method=method)
