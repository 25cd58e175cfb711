from dataclasses import replace

import pytest

from gridtrim.engine.adequacy.audit import audit
from gridtrim.engine.adequacy.mistakes import find_mistakes
from gridtrim.engine.formats.networks import load_network


def codes(model, prepared):
    return [(mistake.code, mistake.points) for mistake in find_mistakes(model, prepared)]


@pytest.mark.parametrize("case", ["case14", "case118", "case33bw"])
def test_a_sound_file_has_none(planned, simulated, case):
    assert codes(*planned(case, simulated(case, "typical"))) == []


@pytest.mark.parametrize(
    ("rows", "expected"),
    [
        (
            ["p,S,p_gen,2,,MW,1", "q,S,q_gen,2,,Mvar,1"],
            [("incomplete_sum", ["p"]), ("incomplete_sum", ["q"])],
        ),
        (["p,S,p_gen,1,,MW,1", "q,S,q_gen,1,,Mvar,1"], []),
        (
            ["a,S,p_gen,1,,MW,1,G1", "b,S,p_gen,1,,MW,1,G2", "q,S,q_gen,1,,Mvar,1"],
            [("extra_equipment", ["a", "b", "q"])],
        ),
        (["p,S,p_load,7,,MW,1", "q,S,q_load,7,,Mvar,1"], [("extra_equipment", ["p", "q"])]),
        (["p,S,p_load,4,,MW,1"], [("unpaired", ["p"])]),
        (["q,S,q_load,4,,Mvar,1"], [("unpaired", ["q"])]),
        (["v,S,vm,1,,pu,0.004,T1"], [("idle_equipment", ["v"])]),
        (["s,S,status,1,,,,,1"], [("idle_pseudo", ["s"])]),
        (["z,,zero_inj,4,,,"], [("zero_inj_conflict", ["z"])]),
        (["z,,zero_inj,7,,,"], []),
        (
            ["z,,zero_inj,7,,,", "p,S,p_inj,7,,MW,1", "q,S,q_inj,7,,Mvar,1"],
            [("zero_inj_conflict", ["z"])],
        ),
        (["v,S,vm,1,,pu,0.5"], [("implausible_sigma", ["v"])]),
        (["p,S,p_inj,1,,kW,1"], [("unusual_sigma", ["p"])]),
        (["p,S,p_inj,1,,MW,5000,,1"], []),
    ],
)
def test_each_mistake(planned, simulated, rows, expected):
    assert codes(*planned("case14", simulated("case14", "full") + rows)) == expected


def test_an_island_without_a_voltage(planned, simulated):
    rows = [row for row in simulated("case14") if ",vm," not in row]
    assert codes(*planned("case14", rows)) == [("no_voltage", [])]


def test_meters_on_equipment_that_is_out_of_service(planned, simulated):
    network = load_network("case14")
    closed = network.branches.closed.copy()
    closed[[16, 19]] = False  # both of bus 14's lines
    network = replace(network, branches=replace(network.branches, closed=closed))
    rows = [row for row in simulated("case14", "full") if "status.17" not in row]
    model, prepared = planned(network, rows)
    named = {points[0] for code, points in codes(model, prepared) if code == "out_of_service"}
    assert {"S9.p_flow.17", "S14.vm"} <= named and "S13.p_flow.20" not in named
    found = audit(model, prepared)
    assert (found.dead_buses, found.unobservable_buses, found.advice) == ([14], [], [])
