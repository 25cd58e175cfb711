"""Points as a utility writes them."""

from pathlib import Path

import numpy as np
import openpyxl
import pytest

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import points_csv, read_points
from gridtrim.engine.formats.template import points_template
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.measurements.readings import point_values
from gridtrim.schemas.errors import InputError
from outside import frame_of

STATION = load_network(Path(__file__).with_name("station.raw"))
THREE = load_network(Path(__file__).with_name("network_v1.json"))
STAR = THREE.buses.name[THREE.is_star_point.argmax()].removesuffix("-star")
HEADER = "point,rtu,kind,element,end,unit,sigma,full_scale"


def points_of(folder, *rows, network=STATION):
    (folder / "p.csv").write_text(
        "\n".join([HEADER, *(f"p{k},R,{row}" for k, row in enumerate(rows))])
    )
    return read_points(folder / "p.csv", network)


@pytest.mark.parametrize(
    ("row", "target", "element", "end"),
    [
        ("p_flow,T-2-4-1,HV,MW,", Target.BRANCH, 3, 0),
        ("im,T-2-4-1,lv,kA,", Target.BRANCH, 3, 1),
        ("sm,L-1-2-1,north,MVA,", Target.BRANCH, 0, 1),
        ("q_flow,L-2-3-1,3,Mvar,", Target.BRANCH, 2, 1),
        ("vm,B2-N2,,kV,", Target.NODE, 4, -1),
        ("status,VL2-Sw-1-2-1,,,", Target.SWITCH, 0, -1),
        ("p_flow,VL2-Sw-1-2-1,,MW,", Target.SWITCH, 0, 0),
        ("im,VL2-Sw-1-2-1,B2-N2,A,", Target.SWITCH, 0, 1),
        ("p_load,B3-L1,,MW,", Target.LOAD, 1, -1),
        ("tap_position,T-2-4-1,hv,,", Target.BRANCH, 3, -1),
        ("shunt_step,B4-SwSH1,,,", Target.SHUNT, 1, -1),
        ("ignore,frequency,x,Hz,", Target.BUS, 0, -1),
    ],
)
def test_a_place_is_found_by_its_names_and_written_back(tmp_path, row, target, element, end):
    points = points_of(tmp_path, row)
    (tmp_path / "again.csv").write_text(points_csv(STATION, points))
    for each in (points, read_points(tmp_path / "again.csv", STATION)):
        assert (each.target[0], each.element[0], each.end[0]) == (target, element, end)


def test_a_three_winding_transformer_goes_by_its_own_name(tmp_path):
    points = points_of(
        tmp_path, *(f"p_flow,{STAR},{end},MW," for end in ("hv", "mv", "lv")), network=THREE
    )
    buses = THREE.nodes.bus[THREE.branches.nodes[points.element, points.end]]
    assert not THREE.is_star_point[buses].any() and (np.diff(THREE.buses.base_kv[buses]) < 0).all()
    with pytest.raises(InputError, match="is no winding of"):
        points_of(tmp_path, f"p_flow,{STAR},from,MW,", network=THREE)


def test_a_kiloampere_follows_the_voltage_at_its_end(tmp_path):
    points = points_of(tmp_path, "im,T-2-4-1,hv,kA,", "im,T-2-4-1,lv,kA,")
    assert points.per_unit == pytest.approx(np.sqrt(3) * np.array([220, 110]) / 100)


def test_sigmas_in_per_cent(tmp_path):
    rows = [
        f"p_flow,L-1-2-1,from,MW,{cells}"
        for cells in ("0.5%FS,400", "2 %,100", "2% of reading,100")
    ]
    points = points_of(tmp_path, *rows, "vm,1,,kV,0.5%")
    sigmas = point_values(points, frame_of([300, -300, 0, 220]))[1]
    assert sigmas == pytest.approx([2, 6, 0.4, 1.1], rel=0.05)
    (tmp_path / "again.csv").write_text(points_csv(STATION, points))
    assert np.array_equal(read_points(tmp_path / "again.csv", STATION).sigma, points.sigma)


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("p_flow,L-2-1-1,from,MW,", "did you mean 'L-1-2-1'?"),
        ("vm,NROTH,,kV,", "did you mean 'NORTH'"),
        ("status,VL2 Sw 2 5 1,,,", "did you mean 'VL2-Sw-2-5-1'?"),
        ("p_flow,L-1-2-1,hv,MW,", "end 'hv' does not suit p_flow"),
        ("tap_position,L-1-2-1,,,", "has no table of tap positions"),
        ("p_flow,L-1-2-1,to,MW,1%FS", "needs the column full_scale"),
        ("va,1,,deg,1%", "cannot be in per cent"),
        ("status,5,,,", "has no branch '5'"),
    ],
)
def test_refusals(tmp_path, row, cause):
    with pytest.raises(InputError) as error:
        points_of(tmp_path, row)
    assert "line 2: " in str(error.value) and cause in str(error.value)


def test_a_workbook_gives_the_same_points_and_names_its_rows(tmp_path):
    book = openpyxl.Workbook()
    book.active.append(["Read me first"])
    sheet = book.create_sheet("Tags")
    for row in (["Tag list"], [], HEADER.split(","), ["p0", "R", "vm", 1, None, "kV", 0.005]):
        sheet.append(row)
    sheet["G4"].number_format = "0.0%"
    book.save(tmp_path / "p.xlsx")
    points = read_points(tmp_path / "p.xlsx", STATION)
    assert points_csv(STATION, points) == points_csv(STATION, points_of(tmp_path, "vm,1,,kV,0.5%"))
    sheet.append(["p1", "R", "vm", 77, None, "kV"])
    book.save(tmp_path / "p.xlsx")
    with pytest.raises(InputError, match="line 5: the network has no bus '77'"):
        read_points(tmp_path / "p.xlsx", STATION)
    (tmp_path / "p.xlsx").write_text(HEADER)
    with pytest.raises(InputError, match="cannot be read as a workbook"):
        read_points(tmp_path / "p.xlsx", STATION)


def test_the_template_has_taps_and_shunts_and_nothing_on_a_star_point(tmp_path):
    assert all(
        f",{kind}," in points_template(STATION)
        for kind in ("tap_position", "shunt_step", "q_shunt")
    )
    (tmp_path / "p.csv").write_text(points_template(THREE))
    points = read_points(tmp_path / "p.csv", THREE)
    at_ends = THREE.branches.nodes[points.element[points.end >= 0], points.end[points.end >= 0]]
    buses = np.r_[THREE.nodes.bus[at_ends], points.element[points.target == Target.BUS]]
    assert not THREE.is_star_point[buses].any()
