import pytest

from gridtrim.schemas.audit import Check


@pytest.fixture
def points(gridtrim, tmp_path):
    gridtrim("simulate", "case118", "--out", tmp_path, "--frames", 1, "--plan", "lean")
    return tmp_path / "points.csv"


def checked(gridtrim, points):
    status, out, _ = gridtrim("check", "case118", "--points", points, "--json", "--add", 0)
    assert status == 0
    return Check.model_validate_json(out, strict=True)


def test_the_printed_rows_can_be_pasted(gridtrim, points):
    points.write_text(points.read_text().replace(",S58,", ',"Süd, ""58""",'), encoding="utf-8")
    before = checked(gridtrim, points)
    status, out, _ = gridtrim("check", "case118", "--points", points, "--add", 8)
    rows = out.split("point,rtu,kind,element,end,unit,sigma\n")[1].split("\n\n")[0]
    with points.open("a", encoding="utf-8") as file:
        file.write(rows)
    after = checked(gridtrim, points)
    assert status == 0 and after.point_count == before.point_count + 16
    assert before.critical_meters and not after.critical_meters and not after.mistakes
    tolerated = [sum(s.tolerated for s in check.subsystems) for check in (before, after)]
    assert tolerated[1] >= tolerated[0] + 4


def test_a_report_of_many_mistakes_fits_two_screens(gridtrim, points):
    rows = [row for row in points.read_text().splitlines() if ",q_inj," not in row]
    points.write_text("\n".join([*rows, "odd\x1b[2J,S1,vm,1,,pu,0.5"]))
    status, out, _ = gridtrim("check", "case118", "--points", points)
    assert status == 0 and len(out.splitlines()) < 80 and "\x1b" not in out
    assert out.index("implausible_sigma: odd") < out.index("unpaired: ")


def test_bad_input_exits_with_2(gridtrim, points):
    status, _, error = gridtrim("check", "case118", "--points", points, "--add", -1)
    assert status == 2 and "--add" in error
    status, out, error = gridtrim("check", "case14", "--points", points)
    assert (status, out) == (2, "") and "the network has no" in error
