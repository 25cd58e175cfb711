import numpy as np
import pytest
from scipy.sparse.csgraph import connected_components

from gridtrim.engine.adequacy.audit import audit
from gridtrim.engine.adequacy.critical import INSEPARABLE, Redundancy
from gridtrim.engine.adequacy.nominal import linearise_at_file_state
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.problem.least_squares import UNCHECKED


def dense_residual_covariance(problem, factored):
    pattern = problem.layout.pattern
    h = np.zeros((len(pattern.quantity), *problem.held.shape))
    rows = np.repeat(np.arange(len(h)), np.diff(pattern.start))
    np.add.at(h, (rows, pattern.column), factored.jacobian)
    basis = np.linalg.qr(h[:, ~problem.held] * np.sqrt(problem.weight)[:, None])[0]
    return np.eye(len(h)) - basis @ basis.T


@pytest.mark.parametrize(
    ("case", "seed", "lost"),
    [("case_ieee30", 1, 0.2), ("case57", 2, 0.2), ("case118", 3, 0.15), ("case118", 4, 0.3)],
)
def test_critical_meters_and_sets_equal_the_dense_ones(planned, simulated, case, seed, lost):
    model, prepared = planned(case, simulated(case, seed=seed, lost=lost))
    problem, factored = prepared.problem, linearise_at_file_state(model, prepared)
    omega = dense_residual_covariance(problem, factored)
    metered, share = problem.tested & (problem.meters.role == Role.METER), omega.diagonal()
    critical = np.flatnonzero(metered & (share <= UNCHECKED))
    rest = np.flatnonzero(metered & (share > UNCHECKED))
    apart = 1 - omega[np.ix_(rest, rest)] ** 2 / np.outer(share[rest], share[rest])
    label = connected_components(apart < INSEPARABLE)[1]
    sets = [rest[label == k].tolist() for k in np.flatnonzero(np.bincount(label) > 1)]
    found = Redundancy(problem, factored)
    assert len(critical) and sets
    assert sorted(found.critical) == critical.tolist()
    assert sorted(rows.tolist() for rows in found.sets) == sorted(sets)


def test_a_spur_with_one_two_and_three_meters(planned, simulated):
    """Bus 8 hangs on branch 14, and bus 7's zero injection is set free."""
    rows = [row for row in simulated("case14", "full") if not row.startswith("S8.")]
    rows.append("free,,free_inj,7,,,")
    found = audit(*planned("case14", rows), add=0)
    assert sorted(found.critical_meters) == ["S7.p_flow.14", "S7.q_flow.14"]
    rows.append("far,S8,p_flow,14,to,MW,1")
    found = audit(*planned("case14", rows), add=0)
    assert found.critical_meters == ["S7.q_flow.14"]
    assert found.critical_sets == [["S7.p_flow.14", "far"]]
    rows.append("third,S8,p_inj,8,,MW,1")
    assert audit(*planned("case14", rows), add=0).critical_sets == []
