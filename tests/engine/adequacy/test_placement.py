from dataclasses import replace

import numpy as np
import pytest

from gridtrim.engine.adequacy.audit import audit, strengths
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.problem.estimate import Verdict
from gridtrim.engine.simulation.simulator import Simulator


def rows_of(advice):
    return [",".join(map(str, dict(row).values())) for meter in advice for row in meter.points]


@pytest.mark.parametrize("seed", range(3))
def test_advised_meters_raise_the_tolerated_count(planned, simulated, seed):
    rows = simulated("case_ieee30", seed=seed)
    model, prepared = planned("case_ieee30", rows)
    advice = audit(model, prepared, add=12).advice
    better = planned("case_ieee30", rows + rows_of(advice))
    before, after = (
        np.array([s.tolerated for s in strengths(x.problem)]) for x in (prepared, better[1])
    )
    assert 0 < len(advice) <= 12 and (after >= before).all()
    assert np.count_nonzero(after == 0) <= max(np.count_nonzero(before == 0) - 3, 0)
    found = audit(*better, add=0)
    assert found.critical_meters == found.critical_sets == []


@pytest.mark.parametrize("seed", range(3))
def test_advised_meters_restore_observability_first(planned, simulated, seed):
    rows = simulated("case57", seed=seed, lost=0.6)
    found = audit(*planned("case57", rows), add=40)
    first = [meter for meter in found.advice if meter.purpose == "observability"]
    assert found.unobservable_buses and found.advice[: len(first)] == first
    assert planned("case57", rows + rows_of(first))[1].observed.is_whole
    assert not planned("case57", rows + rows_of(first[:-1]))[1].observed.is_whole


def test_a_grid_with_no_analogs_gets_a_voltage_and_then_flows(planned):
    rows = ["breaker,S,status,1,,,"]
    found = audit(*planned("case14", rows), add=13)
    assert found.islands == [] and found.unobservable_buses == list(range(1, 15))
    kinds = [[row.kind for row in meter.points] for meter in found.advice]
    assert kinds == [["vm"]] + 12 * [["p_flow", "q_flow"]]  # bus 7's zero injection saves one
    assert planned("case14", rows + rows_of(found.advice))[1].observed.is_whole


def test_a_fully_metered_grid_needs_nothing(planned, simulated):
    assert audit(*planned("case14", simulated("case14", "full"))).advice == []


def test_a_forecast_does_not_stand_in_for_a_meter(planned, simulated):
    rows = [row for row in simulated("case14", "full") if "flow.14" not in row and "S8." not in row]
    rows += ["free,,free_inj,7,,,", "p,F,p_inj,8,,MW,,,1", "q,F,q_inj,8,,Mvar,,,1"]
    found = audit(*planned("case14", rows), add=1)
    assert (found.pseudo_buses, found.unobservable_buses) == ([8], [])
    assert found.advice[0].purpose == "observability" and found.advice[0].points[0].element == 14


def test_the_live_audit_follows_the_meters_and_is_shared_between_frames():
    network = load_network("case14")
    simulator = Simulator(network, "full")
    names = simulator.points.name
    kept = ("S14.p_flow.17", "S14.q_flow.17")
    near = ("S14.", "S9.p_inj", "S9.q_inj", "S13.p_inj", "S13.q_inj")
    lost = [
        (n.startswith(near) or n.endswith(("flow.17", "flow.20"))) and n not in kept for n in names
    ]
    with Estimator(network, simulator.points) as estimator:
        first, second = (estimator.step(simulator.scan().frame) for _ in range(2))
        frame = simulator.scan().frame
        third = estimator.step(replace(frame, values=np.where(lost, np.nan, frame.values)))
    assert first.audit() is second.audit() and first.audit().critical_meters == []
    untested = [names[k] for k in np.flatnonzero(third.points.verdict == Verdict.UNTESTED)]
    assert sorted(third.audit().critical_meters) == sorted(untested) == list(kept)
    assert third.audit().advice[0].purpose == "critical_meter"
    assert not {row.point for meter in third.audit().advice for row in meter.points} & set(names)
