"""The tables and the 14-bus example of Cheniae (1994)."""

from functools import cache
from itertools import combinations

import numpy as np
import pytest

from engine.builders import ENDS, Bench, assert_state, case, meter, network_of
from gridtrim.engine.baddata.subsystems.members import linear_model, members_of, surpluses
from gridtrim.engine.baddata.subsystems.surplus import tolerated
from gridtrim.engine.baddata.subsystems.survey import metering_of
from gridtrim.engine.network.equations import flow_derivatives

# In the thesis's order of meters: a branch's id is negative for its to end.
FLOWS = [1, -1, 3, -3, 4, -4, 2, -2, 5, -5, 6, -6, 7, -7, 10, 8, 14, 9, -9, 15, -15, 16, 11]
FLOWS += [12, -12, 13, -13, 17, -17, 18, 19, -19, 20]
INJECTIONS = [1, 2, 3, 4, 5, 6, 7, 8, 10, 12, 13]
# By buses in order around the cycle: total measurement set, tolerated count, elemental sets.
TABLE_4_1 = {
    (1, 2, 5): ({1, 2, 7, 8, 9, 10, 34, 35, 3, 5, 38, 14, 15}, 3, 33),
    (2, 4, 5): ({5, 6, 9, 10, 13, 14, 35, 2, 3, 37, 12, 16, 18, 38, 8, 15}, 3, 33),
    (2, 3, 4): ({3, 4, 5, 6, 11, 12, 36, 35, 2, 9, 37, 13, 16, 18}, 3, 33),
    (4, 7, 9): ({16, 18, 19, 20, 21, 37, 6, 12, 13, 40, 17}, 2, 19),
    (6, 12, 13): ({24, 25, 26, 27, 31, 32, 43, 39, 15, 23, 44, 33}, 3, 33),
    (6, 11, 10, 9, 14, 13): ({22, 23, 26, 27, 28, 29, 30, 33, 39, 15, 24, 42, 44, 32}, 1, 192),
    (4, 5, 6, 11, 10, 9): (
        {13, 14, 15, 18, 19, 22, 23, 30, 37, 6, 12, 16, 38, 8, 10, 39, 24, 26, 42}, 1, 336,
    ),
    (7, 8): ({17, 40, 16, 20, 41}, 1, 3),
}  # fmt: skip
ZEROED, SHIFTED, SET = (2, 3, 5, 9, 35), (25, 31, 43), {19: -10.0, 21: 10.0, 17: -20.0, 42: 1.0}


@cache
def thesis(one_rtu=False):
    places = [("flow", abs(branch), ENDS[branch < 0]) for branch in FLOWS]
    places += [("inj", bus, "") for bus in INJECTIONS]
    rows = {
        f"{part}{number}": meter(f"{part.lower()}_{kind}", element, end, unit="pu", sigma=0.02)
        for part in "PQ"
        for number, (kind, element, end) in enumerate(places, 1)
    }
    rows |= {f"V{bus}": meter("vm", bus, sigma=0.02) for bus in range(1, 15)}
    ends = case("case14").branches.nodes + 1
    for row in () if one_rtu else rows.values():
        element, end = row["element"], row["end"]
        row["rtu"] = f"R{ends[element - 1, ENDS.index(end)] if end else element}"
    return Bench("case14", rows)


def surveyed(bench, subsystems):
    """By buses: the P points, the tolerated count, and the elemental sets of each subsystem."""
    problem, table = bench.prepared().problem, {}
    topology, grid = problem.topology, metering_of(problem, problem.tested)
    flat = np.tile([0.0, 1.0], (len(topology.island), 1))
    jacobian = flow_derivatives(topology.incidence, topology.admittance, flat)
    at = (topology.incidence.bus + 1).tolist()
    leaving = {(bus, at[t ^ 1]): t for t, bus in enumerate(at)}
    for buses in subsystems:
        walk = [leaving[pair] for pair in zip(buses, buses[1:] + buses[:1], strict=True)]
        cycle = np.array(walk if len(buses) > 2 else walk[:1])
        members = members_of(grid, cycle)
        ones, active = np.ones(len(problem.value)), members.reactive == 0
        h = linear_model(grid, cycle, members, jacobian, np.zeros((0, 2, 3)), ones, ones)[0][
            0::2, active
        ].T
        exact = set(np.flatnonzero(grid.exact[members.row[active]]))
        sets = [s for s in combinations(range(len(h)), h.shape[1]) if exact <= set(s)]
        count = np.count_nonzero(np.linalg.matrix_rank(h[np.array(sets)], 1e-8) == h.shape[1])
        rows = np.r_[members.row, members.boundary[: members.boundary_start[-1]]]
        names = {bench.points.name[k] for k in problem.meters.points_of(rows)}
        numbers = {int(name[1:]) for name in names if name[0] == "P"}
        table[buses] = numbers, tolerated(surpluses(grid, cycle, members)[0]), count
    return table


def elemental_sets_of_a_ring(size, flows, zero_injection):
    buses = range(1, size + 1)
    rows = [meter("p_flow", branch, end) for branch in buses for end in ENDS[:flows]]
    rows += [meter("zero_inj" if zero_injection and b == 2 else "p_inj", b) for b in buses]
    rows += [meter("vm", bus) for bus in buses]
    network = network_of([(k, (k + 1) % size) for k in range(size)])
    bench = Bench(network, {f"P{k}": row for k, row in enumerate(rows)})
    return surveyed(bench, [tuple(buses)])[tuple(buses)][2]


def test_table_4_1():
    table = surveyed(thesis(), TABLE_4_1)
    assert table == TABLE_4_1
    assert sum(count for _, _, count in table.values()) == 682


def test_the_estimate_lists_the_same_subsystems_but_for_a_tie():
    """Three paths of equal length join buses 6 and 9, and any two of their cycles cover them."""
    listed = thesis().estimate(thesis().frame()).subsystems()
    found = {tuple(sorted(subsystem.buses)): subsystem.tolerated for subsystem in listed}
    table = {tuple(sorted(buses)): row[1] for buses, row in TABLE_4_1.items()}
    assert len(found) == 8 and found.items() <= (table | {(4, 5, 6, 9, 13, 14): 1}).items()


@pytest.mark.parametrize(("size", "counts"), [(3, [15, 33]), (4, [52, 164]), (5, [170, 765])])
def test_table_4_3(size, counts):
    assert [elemental_sets_of_a_ring(size, flows, False) for flows in (1, 2)] == counts


@pytest.mark.parametrize(("size", "counts"), [(3, [5, 8]), (4, [20, 47]), (5, [71, 240])])
def test_table_4_4(size, counts):
    assert [elemental_sets_of_a_ring(size, flows, True) for flows in (1, 2)] == counts


def example(bench, seed, parts="P"):
    """Section 5.3.1: a frame, and its wrong P points. With Q and V there are thirty errors."""
    values = dict.fromkeys(ZEROED, 0.0) | SET
    read = {f"{part}{k}": value for part in parts for k, value in values.items()}
    add = {f"{part}{k}": 20 * 0.02 for part in parts for k in SHIFTED}
    if "Q" in parts:
        read["V2"] = 0.0
        add |= {"V12": 0.4, "V4": 0.3, "V7": -0.3, "V9": 0.3, "V14": -0.3}
    rng = None if seed is None else np.random.default_rng(seed)
    return bench.frame(rng=rng, read=read, add=add), {f"P{k}" for k in (*values, *SHIFTED)}


@pytest.mark.parametrize("seed", range(5))
def test_the_subsystem_stage_alone_finds_the_twelve_outliers(seed):
    """Once salvaged, P35 is wrong by about four deviations, so noise may hide it."""
    frame, wrong = example(thesis(), seed)
    estimate = thesis().estimate(frame, without=("pockets", "causes", "history"))
    assert {name for name in thesis().named(estimate) if name[0] == "P"} | {"P35"} == wrong


@pytest.mark.parametrize("seed", range(5))
def test_with_thirty_errors_the_stage_finds_the_twelve_or_declares_breakdown(seed):
    """The errors at bus 12 can drag the cold start so far that its triangle stays unsettled."""
    frame, wrong = example(thesis(), seed, "PQ")
    estimate = thesis().estimate(frame, without=("pockets", "causes", "history"))
    named = {name for name in thesis().named(estimate) if name[0] == "P"} | {"P35"}
    assert named <= wrong and wrong - named <= {f"P{k}" for k in SHIFTED}
    broken = {bus for n in estimate.warnings if n.code == "breakdown" for bus in n.buses}
    assert named == wrong or 12 in broken


def test_without_noise_the_subsystem_stage_finds_p35_too():
    frame, wrong = example(thesis(), None)
    estimate = thesis().estimate(frame, without=("pockets", "causes", "history"))
    assert thesis().named(estimate) == wrong


@pytest.mark.parametrize("seed", range(5))
@pytest.mark.parametrize("one_rtu", [False, True], ids=["an rtu at each bus", "one rtu for all"])
def test_the_whole_method_blames_no_good_meter(one_rtu, seed):
    bench = thesis(one_rtu)
    frame, wrong = example(bench, seed)
    estimate = bench.estimate(frame)
    assert bench.named(estimate) | {"P35"} == wrong
    assert_state(estimate, bench.truth, vm_pu=0.03, va_deg=1.5)
