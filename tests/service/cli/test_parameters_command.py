import pytest


@pytest.fixture
def listed(gridtrim, tmp_path):
    def run(case, *words):
        gridtrim("simulate", case, "--out", tmp_path, "--frames", 1)
        return gridtrim("parameters", case, "--points", tmp_path / "points.csv", *words)

    return run


def test_it_says_what_can_be_identified(listed):
    status, out, _ = listed("case118", "--branches", 8, 134)
    meshed, radial = (line for line in out.splitlines() if " ratio, pu" in line)
    assert status == 0 and float(meshed.split()[-1]) < 3 * 0.00625
    # Only the voltage meter at its far end checks a radial transformer.
    assert float(radial.split()[-1]) > 3 * 0.00625
    assert "not identifiable" in out.split(radial)[1]


def test_an_unknown_branch_is_refused(listed):
    status, _, err = listed("case14", "--branches", 21)
    assert status == 2 and "no branch 21" in err
