import numpy as np
import pytest
import scipy.sparse as sp
from scipy.stats import chi2

from gridtrim.engine.adequacy.audit import audit
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.problem.leverage import Leverage, decoupled_jacobians, projection_statistics


def lomed(values):
    return sorted(values)[(len(values) + 1) // 2 - 1]


def slow_statistics(h):
    statistic = np.zeros(len(h))
    for direction in h:
        along = h @ direction
        relevant = along[abs(along) > 1e-9 * abs(along).max()]
        if len(relevant) > 1:
            sums = [abs(own + np.delete(relevant, i)) for i, own in enumerate(relevant)]
            spread = 1.1926 * lomed([lomed(row) for row in sums])
            if spread > 1e-9 * abs(along).max():
                statistic = np.maximum(statistic, abs(along) / spread)
    return statistic


@pytest.mark.parametrize(("case", "plan"), [("case14", "full"), ("case57", "lean")])
def test_projection_statistics_equal_the_slow_ones(planned, simulated, case, plan):
    for _, h in decoupled_jacobians(planned(case, simulated(case, plan))[1].problem):
        assert projection_statistics(h) == pytest.approx(slow_statistics(h.toarray()), rel=1e-6)


def test_the_worst_leverage_points_of_the_thesis(planned):
    """Cheniae 1994, section 5.2: IEEE 118 with a flow on each line and an injection at each bus."""
    network = load_network("case118")
    rows = [f"v{bus},S,vm,{bus},,pu," for bus in range(1, 119)]
    for part in "pq":
        rows += [f"{part}{bus},S,{part}_inj,{bus},,pu," for bus in range(1, 119)]
        rows += [f"{part}{name},S,{part}_flow,{name},from,pu," for name in network.branches.name]
    found = audit(*planned(network, rows), add=0).leverage_points
    active = {point.points[0]: point for point in found if point.points[0][0] == "p"}
    named = {"p60-61-1", "p68-116-1", "p77-78-1", "p49", "p54", "p56", "p68", "p116"}
    assert named <= set(active) and named - set(list(active)[:10]) == {"p49"}
    least_in_table_5_1 = {"p54-56-1", "p68-116-1", "p116", "p56", "p68", "p54"}
    assert set(list(active)[:6]) == least_in_table_5_1 and len(active) == 49
    assert active["p68-116-1"].cutoff == pytest.approx(chi2.ppf(0.975, 2))
    assert active["p68"].cutoff == pytest.approx(chi2.ppf(0.975, 5))
    assert active["p100"].weight == pytest.approx(0.82, abs=0.06)  # many lines, but all are long


def test_the_eight_least_weights_of_table_5_1_in_their_order():
    """The thesis's figures fit a lossless model in which parallel circuits count as one line."""
    branches, published = load_network("case118").branches, {
        (54, 56): 0.0071, (68, 116): 0.0109, (116,): 0.011, (56,): 0.0151,
        (68,): 0.0176, (54,): 0.018, (60, 61): 0.0546, (77, 78): 0.0608,
    }  # fmt: skip
    near, far = branches.nodes.T
    across = np.eye(118)[near] - np.eye(118)[far]
    injections = across.T @ (across / (branches.impedance.imag * branches.ratio)[:, None])
    h = np.r_[across * -injections[near, far][:, None], injections]
    freedom = np.count_nonzero(h, axis=1)  # eq. 3.33
    weight = Leverage(projection_statistics(sp.csr_array(h)), chi2.ppf(0.975, freedom)).weight
    names = [*map(tuple, (branches.nodes + 1).tolist()), *((bus,) for bus in range(1, 119))]
    worst = np.argsort(weight.round(9), kind="stable")[:8]
    assert [names[row] for row in worst] == list(published)
    assert weight[worst] == pytest.approx(list(published.values()), rel=0.3)
    assert weight[names.index((49,))] == pytest.approx(0.233, abs=1e-3)  # his ninth, at 0.0669
