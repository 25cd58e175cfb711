import re
import sys
import zipfile

import numpy as np
import pypowsybl
import pytest

from gridtrim.engine.formats.imports.powsybl import cgmes_files
from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.errors import InputError
from outside import check_state, powsybl_terminals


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
    grid = pypowsybl.network.load(cgmes)
    grid.apply_solved_tap_position_and_section_count_values()
    charging = network.branches.charging[network.branches.name.index("BE-Line_1")]
    assert charging[0] == charging[1] != 0
    inner = (
        t
        for t in powsybl_terminals(grid, False)
        if t.branch not in set(grid.get_boundary_lines().name)
    )
    check_state(network, inner, tmp_path)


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
        ("a.zip", "text", "cannot be read as CGMES"),
        ("a.xiidm", "<network", "pypowsybl cannot import it"),
        ("a.uct", "text", "pypowsybl cannot import it"),
        ("a.mat", "text", "cannot be read as a MAT-file"),
    ],
)
def test_broken_files_are_refused(tmp_path, name, content, cause):
    (tmp_path / name).write_text(content)
    with pytest.raises(InputError, match=cause):
        load_network(tmp_path / name)


def test_without_the_extra(tmp_path, monkeypatch):
    monkeypatch.setitem(sys.modules, "pypowsybl", None)
    (tmp_path / "a.xiidm").write_text("<network/>")
    with pytest.raises(InputError, match=re.escape("pip install 'gridtrim[powsybl]'")):
        load_network(tmp_path / "a.xiidm")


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


def edited(path, pattern, replacement):
    with zipfile.ZipFile(path) as archive:
        profiles = {name: archive.read(name).decode() for name in archive.namelist()}
    changed = {name: re.sub(pattern, replacement, text) for name, text in profiles.items()}
    assert changed != profiles
    with zipfile.ZipFile(path, "w") as archive:
        for name, text in changed.items():
            archive.writestr(name, text)
    return path


def solved_example(path, version="16"):
    grid = pypowsybl.network.create_eurostag_tutorial_example1_network()
    pypowsybl.loadflow.run_ac(grid, pypowsybl.loadflow.Parameters(distributed_slack=False))
    grid.save(path, "CGMES", {"iidm.export.cgmes.cim-version": version})
    return path


@pytest.mark.parametrize("version", ["16", "100"])
def test_taps_come_from_the_profile_that_has_the_voltages(tmp_path, version):
    before = load_network(path := solved_example(tmp_path / "a.zip", version))
    after = load_network(edited(path, r"(<cim:TapChanger.step>)1", r"\g<1>2"))
    assert after.origin.state and not after.notes
    assert np.array_equal(after.branches.ratio, before.branches.ratio)
    wrong = load_network(edited(path, r"(<cim:SvTapStep.position>)1", r"\g<1>2"))
    assert "do not give the powers" in wrong.notes[0] and "NHV2_NLOAD" in wrong.notes[0]
    (changer,) = before.branches.tap_changers
    assert changer.ratio[2 - changer.first_position] == pytest.approx(
        wrong.branches.ratio[changer.branch]
    )


def test_a_phase_clock_counts_unless_the_solution_ignores_it(tmp_path):
    second_end = r"(<cim:TransformerEnd.endNumber>2</cim:TransformerEnd.endNumber>)"
    clock = (
        r"\1<cim:PowerTransformerEnd.phaseAngleClock>5</cim:PowerTransformerEnd.phaseAngleClock>"
    )
    network = load_network(path := edited(solved_example(tmp_path / "a.zip"), second_end, clock))
    assert not network.branches.shift_rad.any() and "Phase clocks are left out" in network.notes[0]
    network = load_network(edited(path, r"(?s)<cim:SvVoltage .*?</cim:SvVoltage>", ""))
    assert np.degrees(network.branches.shift_rad[2:]) == pytest.approx([150, 150])


def test_a_missing_boundary_set_is_named(tmp_path):
    path = edited(
        solved_example(tmp_path / "a.zip"), r"(?s)<cim:BaseVoltage .*?</cim:BaseVoltage>", ""
    )
    edited(
        path, "</md:FullModel>", '<md:Model.DependentOn rdf:resource="urn:uuid:0"/></md:FullModel>'
    )
    with pytest.raises(InputError, match="usually the boundary set"):
        load_network(path)


def test_disconnected_terminals_get_no_switch_of_their_own(tmp_path):
    grid = pypowsybl.network.create_four_substations_node_breaker_network()
    grid.open_switch("S1VL1_LD1_BREAKER")
    grid.save(path := tmp_path / "four.zip", "CGMES")
    line = r'(?s)(about="#_LINE_S3S4[^"]*_1">\s*<cim:ACDCTerminal.connected>)true'
    network = load_network(edited(path, line, r"\1false"))
    assert sorted(network.switches.name) == sorted(grid.get_switches().name)
    assert network.branches.closed[network.branches.name.index("LINE_S3S4")].tolist() == [
        False,
        True,
    ]


def test_xiidm_gives_back_its_power_flow_and_limits(tmp_path):
    grid = pypowsybl.network.create_eurostag_tutorial_example1_with_power_limits_network()
    terminals = list(powsybl_terminals(grid))
    pypowsybl.loadflow.run_ac(grid)  # with the slack's power in the generators'
    grid.save(tmp_path / "a.xiidm", "XIIDM")
    check_state(network := load_network(tmp_path / "a.xiidm"), terminals, tmp_path)
    assert network.origin.state and not network.notes
    assert network.branches.emergency_pu[0] > network.branches.rating_pu[0] > 0


def test_ucte_gives_back_its_power_flow(tmp_path):
    node = "{:8} {:12} 0 {} {:6.6} {:7.1f} {:7.1f} {:7.1f} {:7.1f} 9000.00 -9000.0 9000.00 -9000.0"
    lines = [
        "##C 2007.05.01",
        "##N",
        "##ZFR",
        node.format("FAAAAA11", "A", 3, 400.0, 0, 0, -300, 0),
    ]
    lines += [node.format("FBBBBB11", "B", 0, 400.0, 300, 50, 0, 0), "##L"]
    lines += ["FAAAAA11 FBBBBB11 1 0 1.0000 12.000 150.0000   2000"]
    (tmp_path / "a.uct").write_text("\n".join(lines) + "\n")
    network, grid = load_network(tmp_path / "a.uct"), pypowsybl.network.load(tmp_path / "a.uct")
    assert network.branches.impedance * 380**2 / 100 == pytest.approx([1 + 12j])
    check_state(network, powsybl_terminals(grid), tmp_path)
