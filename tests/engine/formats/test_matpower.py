import numpy as np
import pytest
import scipy.io
from numpy.testing import assert_allclose

from gridtrim.engine.formats import matpower
from gridtrim.engine.formats.matlab.interpreter import interpret
from gridtrim.engine.formats.native import network_json
from gridtrim.engine.formats.networks import load_network, network_path
from gridtrim.schemas.errors import InputError

CASE = """function mpc = small
mpc.version = '2';
mpc.baseMVA = 50;
mpc.bus = [
 30 3  0 0 0  0 1 1.02  6 110 1 1.1 0.9;
 10 1 20 5 1 10 2 0     0   0 1 1.1 0.9;
 20 2  0 2 0  0 2 1    -3  20 1 1.1 0.9;
 40 4  0 0 0  0 2 1     0  20 1 1.1 0.9;
];
mpc.gen = [
 30 25 4 Inf -Inf 1.03 100 1;
 10  5 1 9 -9 1.01 100 1;
 30  7 0 9 -9 1.03 100 0;
 40  7 0 9 -9 1.03 100 1;
];
mpc.branch = [
 30 10 0.01 0.1 0.04 75 0 0 0     0 1;
 10 30 0.02 0.2 0     0 0 0 0     0 0;
 10 20 0    0.3 0   Inf 0 0 0.95 30 1;
 20 40 0.01 0.1 0     0 0 0 0     0 1;
];
"""


@pytest.fixture
def load(tmp_path):
    def load(text=CASE, encoding="utf-8"):
        (tmp_path / "small.m").write_bytes(text.encode(encoding))
        return load_network(tmp_path / "small.m")

    return load


def test_buses(load):
    network = load()
    buses = network.buses
    assert (network.name, network.base_mva, network.notes) == ("small", 50, ())
    assert buses.id.tolist() == [30, 10, 20, 40]
    assert buses.name == network.nodes.name == ["30", "10", "20", "40"]
    assert buses.reference.tolist() == [True, False, False, False]
    assert buses.in_service.tolist() == [True, True, True, False]
    assert buses.area.tolist() == [1, 2, 2, 2]
    assert_allclose(buses.base_kv, [110, np.nan, 20, 20])
    assert_allclose(buses.vm_pu, [1.02, 1, 1, 1])
    assert_allclose(buses.va_rad, [np.pi / 30, 0, -np.pi / 60, 0])


def test_branches(load):
    branches = load().branches
    assert branches.name == ["30-10-1", "10-30-2", "10-20-1", "20-40-1"]
    assert branches.nodes.tolist() == [[0, 1], [1, 0], [1, 2], [2, 3]]
    assert branches.closed.tolist() == [[True] * 2, [False] * 2, [True] * 2, [False] * 2]
    assert_allclose(branches.impedance, [0.01 + 0.1j, 0.02 + 0.2j, 0.3j, 0.01 + 0.1j])
    assert_allclose(branches.charging[0], [0.02j, 0.02j])
    assert_allclose(branches.ratio, [1, 1, 0.95, 1])
    assert_allclose(branches.shift_rad, [0, 0, np.pi / 6, 0])
    assert_allclose(branches.rating_pu, [1.5, np.nan, np.nan, np.nan])


def test_equipment(load):
    network = load()
    assert (network.loads.node.tolist(), network.shunts.node.tolist()) == ([1, 2], [1])
    assert_allclose(network.loads.power, [0.4 + 0.1j, 0.04j])
    assert_allclose(network.shunts.admittance, [0.02 + 0.2j])
    generators = network.generators
    assert generators.name == ["gen-30-1", "gen-10-1", "gen-30-2", "gen-40-1"]
    assert generators.in_service.tolist() == [True, True, False, False]
    assert_allclose(generators.power, [0.5 + 0.08j, 0.1 + 0.02j, 0.14, 0.14])
    assert_allclose(generators.vm_pu, [1.03, np.nan, 1.03, np.nan])


def test_ends_of_running_dc_lines_are_generators(load):
    network = load(CASE + "mpc.dcline = [30 10 0 1 1 0 0 1 1; 10 20 1 10 9 2 3 1.01 1.02];")
    generators = network.generators
    assert generators.name[4:] == ["dcline-2-from", "dcline-2-to"]
    assert generators.node[4:].tolist() == [1, 2]
    assert_allclose(generators.power[4:], [-0.2 + 0.04j, 0.18 + 0.06j])
    assert "DC lines" in network.notes[0]


@pytest.mark.parametrize("encoding", ["utf-8", "utf-8-sig", "utf-16", "utf-16-be", "cp1252"])
def test_names_in_any_encoding(load, encoding):
    text = CASE + "mpc.bus_name = {'Süd    HV '; 'B'; ''; 'D'};"
    assert load(text.replace("\n", "\r\n"), encoding).buses.name == ["Süd HV", "B", "20", "D"]


@pytest.mark.parametrize(
    ("old", "new", "line", "cause"),
    [
        ("0.02 0.2 0 ", "0 0 0 ", 18, "zero impedance"),
        ("10 30 0.02", "10 10 0.02", 18, "to itself"),
        ("10 30 0.02", "10 31 0.02", 18, "T_BUS is 31 in mpc.branch: mpc.bus has no such bus"),
        (" 10  5 1", " 11  5 1", 12, "GEN_BUS is 11"),
        (" 40 4 ", " 10 1 0 0 0 0 1 1 0 0 1 1 1\n 40 4 ", 8, "bus 10 is already on line 6"),
        (" 40 4 ", " 1.5 1 0 0 0 0 1 1 0 0 1 1 1\n 40 4 ", 8, "BUS_I is 1.5"),
        (" 40 4 ", " 40 7 ", 8, "BUS_TYPE is 7"),
        ("10 1 20 5", "10 1 NaN 5", 6, "PD is nan"),
        ("10 1 20 5", "10 1 1/0 5", 6, "PD is inf"),
        ("10 1 20 5", "10 1 20", 6, "12 values where the others have 13"),
        ("1.02  6", "1,02  6", 5, "decimal comma"),
        ("0.95 30 1", "-0.95 30 1", 19, "TAP is -0.95"),
        ("0.95 30 1", "0.95 30 2", 19, "BR_STATUS is 2"),
        ("'2'", "'1'", 2, "only mpc.version '2'"),
        ("mpc = small", "[baseMVA, bus] = small", 1, "version 2"),
        ("= 50", "= 0", 3, "one positive number"),
        ("mpc.gen", "mpc.gens", 1, "does not set mpc.gen"),
        ("= 50;", "= 50; mpc.bus_name = {'a'};", 3, "1 names for 4 buses"),
        ("= 50;", "= 50; mpc.dcline = [1 2];", 3, "needs at least 9"),
    ],
)
def test_refusals_name_the_line_and_the_cause(load, old, new, line, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        load(CASE.replace(old, new))
    assert refusal.value.line == line


def test_a_file_cut_short_anywhere_in_its_data_is_refused(load):
    for end in range(0, len(CASE) - 3, 3):
        with pytest.raises(InputError):
            load(CASE[:end])


def test_size_limit(load, monkeypatch):
    monkeypatch.setattr(matpower, "MAX_BYTES", 100)
    with pytest.raises(InputError, match="over the limit"):
        load()


def test_a_mat_file_gives_the_same_network(tmp_path):
    text = network_path("case_ieee30").read_text()
    case = interpret(text, "case", ("baseMVA", "bus", "gen", "branch", "bus_name"), {})
    names = np.array(case.texts["bus_name"], object)
    scipy.io.savemat(
        tmp_path / "case_ieee30.mat", {"mpc": case.numbers | {"version": "2", "bus_name": names}}
    )
    assert network_json(load_network(tmp_path / "case_ieee30.mat")) == network_json(
        load_network("case_ieee30")
    )
