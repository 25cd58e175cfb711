import pytest

from gridtrim.schemas.errors import InputError
from gridtrim.service.library import estimate


def test_results_from_python(recorded):
    clean, failed_rtu, *rest = estimate(recorded.case, recorded.points_file, recorded.file)
    assert (clean.status, clean.outliers, len(rest)) == ("ok", [], 5)
    assert clean.buses[29].vm_pu == pytest.approx(recorded.scans[0].vm_pu[29], abs=0.01)
    assert {outlier.point for outlier in failed_rtu.outliers} >= recorded.bad(1)


def test_settings_are_those_of_the_command(recorded):
    files = recorded.case, recorded.points_file, recorded.file
    results = list(estimate(*files, method="wls", scan_s=4, grid="north"))
    assert [(r.grid, r.time.second, r.outliers) for r in results] == [
        ("north", second, []) for second in (0, 4, 8, 12)
    ]
    with pytest.raises(InputError, match=r"^methd: "):
        estimate(*files, methd="wls")


def test_what_is_left_out_is_a_warning(recorded, tmp_path):
    (path := tmp_path / "in.jsonl").write_text(
        recorded.file.read_text().replace(recorded.points.name[0], "S1.xx")
    )
    with pytest.warns(UserWarning, match="left out 7 of this kind"):
        assert len(list(estimate(recorded.case, recorded.points_file, path))) == 7
