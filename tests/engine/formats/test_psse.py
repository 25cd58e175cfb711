"""RAW and RAWX files of our own writing, with values worked out by hand or by pypowsybl."""

import json
import sys
from pathlib import Path

import numpy as np
import pypowsybl
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st

from gridtrim.engine.formats.native import network_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.stored_state import import_report
from gridtrim.schemas.errors import InputError
from outside import check_state, powsybl_terminals

STATION = Path(__file__).with_name("station.raw")
RATES = "120,150,0" + ",0" * 9


def raw(revision, transformer=None, shunt="28,1,-20,2,15", table=""):
    """One grid, in each revision's layout."""
    old, new = revision == 30, revision >= 34
    rates, node = (RATES if new else "120,150,0"), "0," * (revision >= 35)
    buses = [(101, "'Süd, A/B'", 230, 3, 0), (205, '"North"', 230, 1, 0), (206, "'Low'", 110, 1, 9)]
    bus = "{},{},{},{},0,{},7,1,1.0,0.0,1" if old else "{},{},{},{},7,1,1,1.0,0.0"
    start = {
        30: "206,1,1,1,0,100,' '",
        31: "206,1,1,1,0,100,' '",
        35: "206,'1',1,0,1,1,1,0,0,100,' '",
    }
    present, *blocks = shunt.split(",")
    blocks = [
        ("1," * (revision >= 35)) + ",".join(blocks[k : k + 2]) for k in range(0, len(blocks), 2)
    ]
    switched = [
        start.get(min(revision, 35), "206,1,0,1,1,1,0,100,' '"),
        present,
        *["'bank'"] * (revision > 35),
        *blocks,
    ]
    sections = {
        "bus": [bus.format(*row) for row in buses],
        "load": ["206,'1',1,1,1,40.0,10.0", "205,'1',0,1,1,5.0,1.0"],
        "fixed": ["206,'1',1,0,9"],
        "generator": [f"101,'1',40,0,99,-98,1.02,0,{node}100,0,1,0,0,1,1,100,97,3"],
        "branch": [
            f"101,-205,'1',0.01,0.1,0.02,{chr(39) * 2 + ',' if new else ''}{rates},0.001,0.03,0,0,1"
        ],
        "transformer": transformer
        or [
            "205,206,0,'T',1,1,1,0,0,2,'',1",
            "0,0.1",
            f"1.05,0,0,{rates},1,0,{node}1.1,0.9,1,1,5,{len(table) and 1}",
            ",,",
        ],
        "table": [table] * bool(table),
        "switched": [",".join(switched)],
    }
    order = "bus load generator branch transformer - - - switched table - - - - - -"
    if not old:
        order = "bus load fixed {}generator {}branch {}transformer - - - table - - - - - - switched"
        order = "- " * new + order.format(*["- " * (revision > 35)] * 2, "- " * new)
    lines = ["0, 50.0 / PSS/E-30.3" if old else f"1, 50.0, {revision}, 0, 0, 60.0", "", "title"]
    for name in order.split():
        lines += [*sections.get(name, []), "0 / end"]
    return "\n".join([*lines, "Q"])


def loaded(folder, text, name="a.raw"):
    (folder / name).write_text(text)
    return load_network(folder / name)


@pytest.mark.parametrize("revision", range(30, 37))
def test_every_revision_gives_the_same_grid(tmp_path, monkeypatch, revision):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    network = loaded(tmp_path, raw(revision))
    buses, branches, shunts = network.buses, network.branches, network.shunts
    assert buses.id.tolist() == [101, 205, 206] and buses.name == ["Süd, A/B", "North", "Low"]
    assert buses.reference.tolist() == [True, False, False] and set(buses.area) == {7}
    assert branches.name == ["L-101-205-1", "T-205-206-T"] and branches.closed.all()
    assert branches.impedance == pytest.approx([0.01 + 0.1j, 0.1j])
    assert branches.charging[0] == pytest.approx([0.001 + 0.04j, 0.01j])
    assert branches.ratio == pytest.approx([1, 1.05])
    assert branches.tap_changers[0].ratio == pytest.approx([0.9, 0.95, 1, 1.05, 1.1])
    assert np.r_[branches.rating_pu, branches.emergency_pu] * 50 == pytest.approx(
        [120, 120, 150, 150]
    )
    assert shunts.name == ["B206-SH1", "B206-SwSH1"] and shunts.admittance * 50 == pytest.approx(
        [9j, 28j]
    )
    assert shunts.steps[0].susceptance * 50 == pytest.approx([-20, 0, 15, 30])
    assert shunts.steps[0].first_step == -1 and network.switches.name == ["B205-L1-switch"]
    generators = network.generators
    assert np.r_[generators.q_range[0], generators.p_range[0]] * 50 == pytest.approx(
        [-98, 99, 3, 97]
    )
    assert not network.notes and "bus 3, load 2" in next(import_report(network))


@pytest.mark.parametrize(
    ("revision", "table", "factor"),
    [(33, "1,0.9,0.7,1.0,1.0,1.1,1.6", 1.3), (35, "1,0.9,1,0,1.1,1,0.4,0,0,0", 1 + 0.3j)],
)
def test_a_correction_table_gives_each_position_its_impedance(tmp_path, revision, table, factor):
    branches = loaded(tmp_path, raw(revision, table=table)).branches
    assert branches.impedance[1] == pytest.approx(0.1j * factor)
    assert branches.tap_changers[0].impedance[3] == pytest.approx(0.1j * factor)
    assert abs(branches.tap_changers[0].impedance[4]) > abs(branches.impedance[1])


@pytest.mark.parametrize(
    ("codes", "impedance", "first", "second"),
    [
        ("1,1,1,0.0004,-0.003", "0.004,0.05", "1.05", "0.98"),
        ("2,2,1,0.0004,-0.003", "0.016,0.2,200", "241.5", "107.8"),
        (
            f"3,3,2,20000,{np.hypot(0.0004, 0.003) / 4}",
            f"3.2e6,{np.hypot(0.016, 0.2)},200",
            "1.05,230",
            "1.0,107.8",
        ),
    ],
)
def test_every_choice_of_units_gives_one_transformer(tmp_path, codes, impedance, first, second):
    lines = [f"205,206,0,'T',{codes},2,'',1", impedance, first, second]
    branches = loaded(tmp_path, raw(33, lines)).branches
    assert branches.ratio[1] == pytest.approx(1.05 / 0.98)
    assert branches.impedance[1] == pytest.approx((0.004 + 0.05j) * 0.98**2)
    assert branches.charging[1, 0] / branches.ratio[1] ** 2 == pytest.approx(0.0004 - 0.003j)


@pytest.mark.parametrize(("status", "out"), [(1, []), (2, [1]), (3, [2]), (4, [0]), (0, [0, 1, 2])])
def test_three_windings(tmp_path, status, out):
    lines = [
        f"101,205,206,'T',1,1,1,0,0,2,'',{status}",
        "0,0.1,50,0,0.2,50,0,0.16,50",
        "1",
        "1",
        "1,0,30",
    ]
    branches = loaded(tmp_path, raw(33, lines)).branches
    assert branches.impedance[1:] == pytest.approx([0.03j, 0.07j, 0.13j])
    assert np.flatnonzero(~branches.closed[1:, 0]).tolist() == out
    assert np.degrees(branches.shift_rad[3]) == pytest.approx(30)


def test_a_repeated_circuit_is_kept_and_noted(tmp_path):
    line = "101,-205,'1',0.01,0.1"
    network = loaded(tmp_path, raw(33).replace(line, f"{line}\n{line}"))
    assert network.branches.name[:2] == ["L-101-205-1", "L-101-205-1 (2)"]
    assert "repeat a circuit" in network.notes[0]


def test_rawx_gives_what_raw_does(tmp_path):
    grid = pypowsybl.network.load(STATION)
    grid.save(tmp_path / "a.raw", "PSS/E", {"psse.export.update": "false"})
    grid.save(
        tmp_path / "a.rawx",
        "PSS/E",
        {"psse.export.raw-format": "false", "psse.export.update": "false"},
    )
    one, other = (load_network(tmp_path / name) for name in ("a.raw", "a.rawx"))
    assert len(one.switches.name) == 5 and network_json(one) == network_json(other)
    document = json.loads((tmp_path / "a.rawx").read_text())
    document["network"]["load"]["data"][1][0] = 99
    with pytest.raises(InputError, match="load record 2: bus 99 is not in the bus data"):
        loaded(tmp_path, json.dumps(document), "a.rawx")


def test_a_substation_gives_pypowsybls_power_flow(tmp_path):
    check_state(load_network(STATION), powsybl_terminals(pypowsybl.network.load(STATION)), tmp_path)


def test_a_substation_saved_split_can_close_and_statuses_count(tmp_path):
    text = STATION.read_text().replace("0 / END OF BUS", "9,'NORTH B',220.0,1\n0 / END OF BUS")
    text = text.replace("2,'BB2',2,", "2,'BB2',9,").replace("'COUPLER',2,1,", "'COUPLER',2,0,")
    network = loaded(tmp_path, text.replace("2,'1',1,0.0,20.0", "2,'1',0,0.0,20.0"))
    coupler = network.switches.name.index("VL2-9-Sw-1-2-1")
    assert network.buses.id[network.nodes.bus[network.switches.nodes[coupler]]].tolist() == [2, 9]
    assert not network.switches.closed[coupler] and not network.shunts.closed[0]


def test_a_line_that_its_breaker_took_out_can_come_back(tmp_path):
    text = STATION.read_text().replace("'Q-WEST',2,1,", "'Q-WEST',2,0,")
    network = loaded(tmp_path, text.replace("0,0,0,0,1 / west", "0,0,0,0,0"))
    assert network.branches.closed[0].tolist() == [False, True]


def test_a_solved_state_proves_the_import_or_names_the_place(tmp_path):
    assert "all fit to" in list(import_report(load_network(STATION)))[1]
    (note,) = loaded(
        tmp_path,
        STATION.read_text().replace("' ',30.0", "' ',10.0"),
    ).notes
    assert "at bus TOWN, which has" in note and "B4-SwSH1" in note


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("", "line 1: this is no PSS/E RAW file"),
        (raw(33).replace(" 33,", " 29,"), "line 1: this is PSS/E revision 29"),
        (raw(30).replace("E-30.3", "E-27.1"), "line 1: this is PSS/E revision 27"),
        (raw(33).replace("101,-205", "101,999"), "line 15: bus 999 is not in the bus data"),
        (raw(33).replace("0,0.1\n", "0,x\n"), "line 18: X1_2 should be a number"),
        (raw(33, table="2,0.9,1,1.1,1"), "line 19: impedance correction table 1 is not in"),
        (raw(33).partition("206,'1',1,0,9")[0], "ends in the fixshunt data"),
    ],
)
def test_a_mistake_names_its_line(tmp_path, text, cause):
    with pytest.raises(InputError, match=cause):
        loaded(tmp_path, text)


@st.composite
def damaged(draw):
    """What a transfer or an editor does. A record that is lost whole leaves no trace."""
    text = STATION.read_text()
    lines, kind = text.split("\n"), draw(st.sampled_from(["cut", "end", "field", "quote", "join"]))
    if kind == "cut":
        return text[: draw(st.integers(0, len(text) - 1))]
    ends = [k for k, line in enumerate(lines) if line.startswith("0 /")]
    k = draw(st.sampled_from(ends) if kind in ("end", "join") else st.integers(3, len(lines) - 2))
    if kind in ("end", "join"):
        lines[k : k + 1] = [] if kind == "end" else [lines[k]] * 2
    elif kind == "quote":
        lines[k] = lines[k].replace("'", "", 1)
    else:
        cells = lines[k].split(",")
        numbers = [at for at, cell in enumerate(cells) if "'" not in cell]
        cells[draw(st.sampled_from(numbers))] = draw(
            st.sampled_from(["x", "nan", "1e999", "1.2.3", "-"])
        )
        lines[k] = ",".join(cells)
    return "\n".join(lines)


@settings(
    derandomize=True, max_examples=600, deadline=None, suppress_health_check=list(HealthCheck)
)
@given(damaged())
def test_a_damaged_file_is_refused_by_line_or_gives_the_same_grid(tmp_path, text):
    try:
        network = loaded(tmp_path, text, "station.raw")
    except InputError as error:
        assert ", line " in str(error)
    else:
        assert network_json(network) == network_json(load_network(STATION))
