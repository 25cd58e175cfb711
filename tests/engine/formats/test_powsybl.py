import re
import sys
import zipfile

import numpy as np
import pypowsybl
import pytest

from gridtrim.engine.formats.imports import cgmes_files
from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.errors import InputError
from outside import check_state, powsybl_terminals

RAW_33 = (
    """0, 50.0, 33, 0, 0, 60.0 / invented

second title
101,'Süd, A/B',230.0,3,7,1,1,1.02,0.0
205,'North',230.0,1,7,1,1,1.0,-2.0
206,'North 2',230.0,1,7,1,1,1.0,-2.0
0 / buses
206,'1',1,1,1,40.0,10.0,0,0,0,0,1,1
205,'1',0,1,1,5.0,1.0,0,0,0,0,1,1
0 / loads
0 / shunts
101,'1',40,0,99,-99,1.02,0,100,0,1,0,0,1,1,100,99,0,1,1
0 / generators
101,205,'1',0.01,0.1,0.02,120,0,0,0.001,0.03,0,0,1,1,0,1,1
205,206,'1',0,0,0,0,0,0,0,0,0,0,1,1,0,1,1
0 / branches
"""
    + "0\n" * 13
    + "205,'7',1\n0 / induction machines\nQ\n"
)


def test_a_raw_file_keeps_its_numbers_and_loses_nothing(tmp_path):
    (tmp_path / "a.raw").write_text(RAW_33, "cp1252", newline="\r\n")
    network = load_network(tmp_path / "a.raw")
    assert network.buses.id.tolist() == [101, 205, 206] and network.buses.name[0] == "Süd, A/B"
    assert network.base_mva == 50 and network.buses.reference.tolist() == [True, False, False]
    assert network.branches.impedance == pytest.approx([0.01 + 0.1j])
    assert network.branches.charging[0] == pytest.approx([0.001 + 0.04j, 0.01j])
    assert network.branches.rating_pu == pytest.approx([120 / 50])
    closed = dict(zip(network.switches.name, network.switches.closed, strict=True))
    assert closed == {"L-205-206-1": True, "B205-L1-switch": False}
    assert network.generators.name == ["B101-G1", "B205-M7"]
    assert [note.split(" are ")[0] for note in network.notes] == [
        "Branches with no impedance",
        "Induction machines",
    ]


@pytest.mark.parametrize("make", ["ieee14", "four_substations_node_breaker_network"])
def test_a_raw_file_gives_back_its_power_flow(tmp_path, make):
    getattr(pypowsybl.network, f"create_{make}")().save(tmp_path / "a.raw", "PSS/E")
    network, grid = load_network(tmp_path / "a.raw"), pypowsybl.network.load(tmp_path / "a.raw")
    terminals = [t for t in powsybl_terminals(grid) if np.isfinite(t.va_deg)]
    check_state(network, terminals, tmp_path)


@pytest.fixture
def cgmes(tmp_path):
    """Without the extensions and properties that would make it refer to a boundary set."""
    text = pypowsybl.network.create_micro_grid_be_network().save_to_string("XIIDM")
    text = re.sub(r"(?s)<iidm:extension .*?</iidm:extension>|<iidm:property [^>]*/>", "", text)
    pypowsybl.network.load_from_string("be.xiidm", text).save(tmp_path / "be.zip", "CGMES")
    return tmp_path / "be.zip"


def test_cgmes_gives_back_its_power_flow(cgmes, tmp_path):
    network = load_network(cgmes)
    assert np.count_nonzero(network.branches.ratio != 1) >= 4 and network.branches.shift_rad.any()
    check_state(network, powsybl_terminals(pypowsybl.network.load(cgmes), False), tmp_path)


def test_cgmes_in_a_folder_is_the_same(cgmes, tmp_path):
    zipfile.ZipFile(cgmes).extractall(tmp_path / "loose")
    packed, loose = load_network(cgmes), load_network(tmp_path / "loose")
    assert loose.buses.name == packed.buses.name
    assert np.array_equal(loose.branches.impedance, packed.branches.impedance)


def test_cgmes_keeps_switches_and_notes_what_is_not_modelled(tmp_path):
    grid = pypowsybl.network.create_four_substations_node_breaker_network()
    grid.save(tmp_path / "four.zip", "CGMES")
    network = load_network(tmp_path / "four.zip")
    assert sorted(network.switches.name) == sorted(grid.get_switches().name)
    assert set(network.buses.substation) == {"S1", "S2", "S3", "S4"}
    assert {"SVC", "VSC1", "LCC2"} < set(network.generators.name)
    assert "Static var compensators are not modelled" in network.notes[0]


@pytest.mark.parametrize(
    ("name", "content", "cause"),
    [
        ("a.raw", "", "line 1: this is no PSS/E RAW file"),
        ("a.raw", RAW_33.replace(" 33,", " 30,"), "revision 32, 33 or 35"),
        ("a.raw", RAW_33.replace("101,205", "101,999"), "line 14: bus 999 is not in the bus data"),
        ("a.zip", "text", "cannot be read as CGMES"),
    ],
)
def test_broken_files_are_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / name)


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    (tmp_path / "a.raw").write_text(RAW_33)
    with pytest.raises(InputError, match=re.escape("pip install 'gridtrim[powsybl]'")):
        load_network(tmp_path / "a.raw")


def test_a_breaker_splits_a_bus_of_cgmes(tmp_path):
    grid = pypowsybl.network.create_metrix_tutorial_six_buses_network()
    grid.save(tmp_path / "six.zip", "CGMES")
    network, grid = load_network(tmp_path / "six.zip"), pypowsybl.network.load(tmp_path / "six.zip")
    whole = check_state(network, powsybl_terminals(grid, False), tmp_path)[0]
    switches = grid.get_switches()
    couplers = switches[switches.name == "SOO1_DJ_OMN"]
    grid.open_switch(couplers.index[0])
    split = check_state(network, powsybl_terminals(grid, False), tmp_path, couplers.name[:1])[0]
    assert len(split.buses.vm_pu) == len(whole.buses.vm_pu) + 1


def test_cgmes_over_the_limit_is_refused_unread(tmp_path):
    with (tmp_path / "huge.xml").open("wb") as file:
        file.truncate(cgmes_files.MAX_UNPACKED_BYTES + 1)  # sparse
    with pytest.raises(InputError, match="over the limit of 4 GiB"):
        load_network(tmp_path)


def test_what_a_zip_unpacks_to_counts_against_the_limit(cgmes, monkeypatch):
    monkeypatch.setattr(cgmes_files, "MAX_UNPACKED_BYTES", 2 * cgmes.stat().st_size)
    with pytest.raises(InputError, match="over the limit"):
        load_network(cgmes)
