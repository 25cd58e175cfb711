import csv
import io
from dataclasses import asdict, replace

import numpy as np
import pytest
from hypothesis import HealthCheck, given, settings
from hypothesis import strategies as st
from numpy.testing import assert_allclose, assert_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points, write_points
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.model import Switches
from gridtrim.schemas import points as schema
from gridtrim.schemas.errors import InputError

HEADER = "point,rtu,kind,element,end,unit,sigma,scale,offset,equipment,element_type,pseudo\n"
CLEAN = f"""{HEADER}Süd.vm,Süd,vm,7,,kV,0.44,,,,,
b,B,p_inj,Northgate 220,,kW,1250.5,-1,0.25,,bus,
c,B,q_flow,1-2-2,to,Mvar,1.125,,,,,
d,C,p_gen,3,,MW,,,,G1,,1
e,C,vm,3,,kV,,,,,,0
f,C,q_load,3,,pu,,,,,,
g,Süd,status,4,from,,,-1,1,,,
h,Süd,status,Coupler,,,,,,,switch,
i,,free_inj,9,,,,,,,,
"""


def _network():
    grid = load_network("example")
    names = [*grid.buses.name[:13], "3", "Twin", "Twin"]
    base_kv = np.append(grid.buses.base_kv[:15], np.nan)
    switches = Switches(["Coupler"], np.array([[0, 1]]), np.array([False]), np.array([True]))
    return replace(grid, buses=replace(grid.buses, name=names, base_kv=base_kv), switches=switches)


NETWORK = _network()


@pytest.fixture
def read(tmp_path):
    def read(content=CLEAN):
        data = content.encode() if isinstance(content, str) else content
        (tmp_path / "points.csv").write_bytes(data)
        return read_points(tmp_path / "points.csv", NETWORK)

    return read


def saved(edit=lambda row: row, **dialect):
    text = io.StringIO()
    csv.writer(text, **dialect).writerows(map(edit, csv.reader(io.StringIO(CLEAN))))
    return text.getvalue()


def with_commas(row):
    return [row[0], *(cell.replace(".", ",") for cell in row[1:])]


def test_every_column(read):
    points = read()
    assert points.name == ["Süd.vm", *"bcdefghi"]
    assert points.rtu_names == ["Süd", "B", "C", ""]
    assert points.rtu.tolist() == [0, 1, 1, 2, 2, 2, 0, 0, 3]
    assert points.kind.tolist() == [0, 1, 8, 3, 0, 6, 9, 9, 11]
    assert points.target.tolist() == [0, 0, 1, 0, 0, 0, 1, 2, 0]
    assert points.element.tolist() == [6, 1, 1, 2, 2, 2, 3, 0, 8]
    assert points.end.tolist() == [-1, -1, 1, -1, -1, -1, 0, -1, -1]
    assert points.unit == ["kV", "kW", "Mvar", "MW", "kV", "pu", "", "", ""]
    assert_allclose(points.per_unit, [1 / 110, 1e-5, 0.01, 0.01, 1 / 220, 1, 1, 1, 1])
    assert_allclose(points.sigma, [0.44, 1250.5, 1.125, 51, 1.1, 0.033, 1, 1, 1])
    assert points.scale.tolist() == [1, -1, 1, 1, 1, 1, -1, 1, 1]
    assert points.offset.tolist() == [0, 0.25, 0, 0, 0, 0, 1, 0, 0]
    assert points.equipment == ["", "", "", "G1", "", "", "", "", ""]
    assert np.flatnonzero(points.pseudo).tolist() == [3]


def test_the_schema_and_the_engine_know_the_same_kinds():
    assert list(schema.KINDS) == [kind.name.lower() for kind in Kind]


def test_written_points_read_back_the_same(read, tmp_path):
    points = read(CLEAN.replace("\nb,", '\n"b, ""new""",'))
    write_points(tmp_path / "again.csv", NETWORK, points)
    assert_equal(asdict(read_points(tmp_path / "again.csv", NETWORK)), asdict(points))


VARIANTS = {
    "semicolons": saved(delimiter=";"),
    "tabs": saved(delimiter="\t"),
    "decimal commas": saved(with_commas, delimiter=";"),
    "quoted decimal commas": saved(with_commas),
    "thousands": saved(with_commas, delimiter=";").replace("1250,5", "1.250,5"),
    "all quoted": saved(quoting=csv.QUOTE_ALL),
    "column order": saved(lambda row: row[::-1]),
    "unknown column": saved(lambda row: ["two\nlines", *row]).replace('"two\nlines"', "note", 1),
    "stray spaces": saved(lambda row: [f" {cell}\u00a0" for cell in row]),
    "short rows": "\n".join(line.rstrip(",") for line in CLEAN.split("\n")),
    "trailing delimiters": HEADER + CLEAN.removeprefix(HEADER).replace("\n", ",,\n"),
    "title": f"sep=,\nPoints; kind: all\n\n{CLEAN}",
    "blank rows": CLEAN.replace("\n", "\n\n, ,,\n# remark\n"),
    "repeated header": CLEAN.replace("\nd,", f"\n{HEADER}d,"),
    "header case": CLEAN.replace(HEADER, HEADER.title().replace("_", " ")),
    "value case": CLEAN.replace("q_flow,1-2-2,to,Mvar", "Q_Flow,1-2-2,TO,MVAR"),
    "name case": CLEAN.replace("Northgate 220", "NORTHGATE  220"),
    "ids as decimals": CLEAN.replace("vm,7,", "vm,7.0,").replace("G1,,1", "G1,,TRUE"),
    "old line ends": CLEAN.replace("\n", "\r"),
    **{name: saved().encode(name) for name in ("utf-8-sig", "utf-16", "utf-16-le", "cp1252")},
}


@pytest.mark.parametrize("variant", VARIANTS)
def test_files_as_people_save_them(read, variant):
    assert_equal(asdict(read(VARIANTS[variant])), asdict(read()))


@pytest.mark.parametrize(
    ("row", "cause"),
    [
        ("x,X,va,1,,MW", "unit 'MW' does not suit va; use deg"),
        ("x,X,volts,1,,pu", "kind 'volts' is unknown; use vm"),
        ("x,X,vm,99,,pu", "no bus '99'"),
        ("x,X,vm,1.5,,pu", "no bus '1.5'"),
        ("x,X,vm,1.000,,pu", "no bus '1.000'"),
        ("x,X,vm,,,pu", "element is blank"),
        ("x,X,vm,Twin,,pu", r"more than one bus \(15, 16\); use the id"),
        ("x,X,p_flow,0,to,MW", "no branch '0'"),
        ("x,X,p_flow,1,,MW", "end '' does not suit p_flow; use from or to"),
        ("x,X,vm,1,to,pu", "leave it blank"),
        ("x,X,status,1,to,,,,,,switch", "leave it blank"),
        ("x,X,vm,1,,pu,,,,,branch", "element_type 'branch' does not suit vm"),
        ("x,X,q_inj,1,,MW", "unit 'MW' does not suit q_inj"),
        ("x,X,vm,16,,kV", "needs the bus's base voltage"),
        ("x,X,vm,1,,pu,0", "sigma '0' must come to between"),
        ("x,X,vm,1,,pu,1e-200", "sigma '1e-200' must come to between"),
        ("x,X,vm,1,,pu,nan", "not a finite number"),
        ("x,X,vm,1,,pu,1e999", "not a finite number"),
        ("x,X,vm,1,,pu,1 pu", "not a finite number"),
        ('x,X,p_inj,1,,kW,"1,500"', "'1,500' is ambiguous"),
        ("x,X,p_inj,1,,MW,2,5,,,,,", "more cells than the header"),
        ("x,X,vm,1,,pu,,0", "scale '0'"),
        ("x,X,vm,1,,pu,,,,,,maybe", "pseudo 'maybe'"),
        ("b,X,vm,1,,pu", "point 'b' is already on line 3"),
        (",X,vm,1,,pu", "point '' is blank"),
        ("x,,vm,1,,pu", "rtu '' is blank"),
        ('x,X,vm,1,,pu,,,,"G\ny,X,vm,1,,pu,,,,,,', "quote on this line never closes"),
    ],
)
def test_refusals_name_the_line_and_the_cause(read, row, cause):
    with pytest.raises(InputError, match=cause) as refusal:
        read(f"{CLEAN}{row}\n")
    assert refusal.value.line == 11


@pytest.mark.parametrize(
    ("content", "cause"),
    [
        ("", "the file is empty"),
        (HEADER, "has no points"),
        (CLEAN.removeprefix(HEADER), "no header"),
        (CLEAN.replace("sigma", "sd"), "lacks sigma"),
        (CLEAN.replace("scale", "Sigma"), "repeats sigma"),
        (CLEAN + "x,,zero_inj,9", "both zero_inj and free_inj"),
        (f"{HEADER}x,X,p_inj,1,,kW,1.500".replace(",", ";"), "'1.500' is ambiguous"),
        (b"PK\x03\x04...", "workbook"),
        (CLEAN.encode("utf-16")[:-1], "not valid UTF-16"),
    ],
    ids=lambda value: repr(value[:20]),
)
def test_refusals_of_a_whole_file(read, content, cause):
    with pytest.raises(InputError, match=cause):
        read(content)


def test_all_mistakes_are_listed_and_a_common_one_hides_no_other(read):
    rows = [f"p{number},X,vm,1,,volts\n" for number in range(100)]
    with pytest.raises(InputError) as refusal:
        read(HEADER + "".join(rows) + "q,X,vm,99,,pu,-1\n")
    lines = str(refusal.value).split("\n  ")
    assert lines[0].endswith("points.csv: 102 mistakes")
    assert lines[1].startswith("line 2: unit 'volts'")
    assert [line[:15] for line in lines[-3:]] == [
        "line 102: sigma",
        "line 102: the n",
        "and 72 more",
    ]


@pytest.mark.parametrize(("limit", "value"), [("MAX_POINTS", 8), ("MAX_BYTES", 100)])
def test_limits(read, monkeypatch, limit, value):
    monkeypatch.setattr(schema, limit, value)
    with pytest.raises(InputError, match="over the limit"):
        read()


def test_a_missing_file(tmp_path):
    with pytest.raises(InputError, match="cannot be read"):
        read_points(tmp_path / "absent.csv", NETWORK)


@settings(
    derandomize=True, deadline=None, max_examples=300, suppress_health_check=list(HealthCheck)
)
@given(st.integers(0, len(CLEAN)), st.integers(0, 4), st.text(',;"\n\t\0 .-e19é', max_size=4))
def test_a_damaged_file_is_refused_or_gives_usable_points(read, at, cut, text):
    try:
        points = read(CLEAN[:at] + text + CLEAN[at + cut :])
    except InputError:
        return
    assert np.isfinite([points.sigma, points.scale, points.offset, points.per_unit]).all()
    assert min(points.element.min(), points.kind.min()) >= 0
    assert points.sigma.min() > 0


SCANNED = """point,rtu,kind,element,end,unit,sigma,deadband,scan_s
a,A,vm,7,,kV,1,{},{}
b,B,vm,3,,kV,1,,
"""


def test_deadbands_and_scans_are_read_and_written(read, tmp_path):
    write_points(tmp_path / "again.csv", NETWORK, read(SCANNED.format(0.25, 10)))
    points = read_points(tmp_path / "again.csv", NETWORK)
    assert_equal((points.deadband, points.scan_s), ([0.25, 0], [10, np.nan]))
    left_out = replace(points, deadband=np.zeros(0), scan_s=np.zeros(0))
    for blank in (read(SCANNED.format("", "")), left_out):
        assert_equal((blank.deadband, blank.scan_s), ([0, 0], [np.nan, np.nan]))


@pytest.mark.parametrize(
    ("cells", "cause"),
    [((-1, 2), "deadband '-1' is neg"), ((0, 0), "scan_s '0' must"), (("1%", 2), "deadband '1%'")],
)
def test_a_wrong_deadband_or_scan_is_refused(read, cells, cause):
    with pytest.raises(InputError, match=f"2.*{cause}"):
        read(SCANNED.format(*cells))
