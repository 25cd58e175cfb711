import json
from xml.etree import ElementTree

import numpy as np
import pytest

from gridtrim.schemas.comparison import Comparison
from gridtrim.service.library import estimate
from gridtrim.service.pipeline.comparison.scoring import distance


@pytest.fixture
def run(gridtrim, tmp_path):
    gridtrim("simulate", "case57", "--out", tmp_path, "--frames", 4, "--faults", "gross")
    return tmp_path


@pytest.fixture
def compare(gridtrim, run):
    files = "--points", run / "points.csv", "--snapshots", run / "snapshots.jsonl"
    return lambda *words: gridtrim("compare", "case57", *files, *words)


def standings(compare, *words):
    status, out, _ = compare("--json", *words)
    assert status == 0
    return {standing.method: standing for standing in Comparison.model_validate_json(out).methods}


def results(run, **settings):
    return list(estimate("case57", run / "points.csv", run / "snapshots.jsonl", **settings))


def test_errors_are_those_of_each_method_alone(compare, run):
    found = standings(compare, "--truth", run / "truth.jsonl")
    truth = [json.loads(line) for line in (run / "truth.jsonl").read_text().splitlines()]
    for method in ("lts", "wls"):
        alone = [[bus.vm_pu for bus in result.buses] for result in results(run, method=method)]
        error = abs(np.array(alone) - [frame["vm_pu"] for frame in truth])
        assert found[method].vm_worst_pu == pytest.approx(error.max())
        assert found[method].vm_rms_pu == pytest.approx(np.sqrt(np.mean(error**2)))
    bad = sum(len(frame["bad"]) for frame in truth)
    assert found["wls"].missed == bad == found["lts"].found + found["lts"].missed
    assert found["lts"].found > bad / 2 and found["lts"].va_rms_deg < found["wls"].va_rms_deg


def test_a_refusal_and_a_crash_spoil_no_other_method(compare, run, monkeypatch):
    monkeypatch.setattr("gridtrim.engine.methods.registry.huber", lambda *_: 1 / 0)
    methods = "--methods", "lts-whole,huber,lts,wls"
    found = standings(compare, *methods)
    assert "at most 30 buses" in found["lts-whole"].trouble and found["huber"].failed == 4
    assert found["lts"].va_worst_deg == 0 < found["wls"].va_worst_deg and found["wls"].false is None
    status, out, _ = compare(*methods, "--plot", run / "plot.svg")
    assert status == 0 and "disagreement with lts" in out and "huber: frame 1: ZeroDiv" in out
    assert "■ wls" in "".join(ElementTree.parse(run / "plot.svg").getroot().itertext())


def test_a_turn_of_a_whole_island_is_no_error():
    target = np.array([[1.0, 0.0], [1.0, 170.0], [1.0, 5.0], [1.0, 7.0], [np.nan, np.nan]])
    turned = np.array([[1.0, 20.0], [1.0, -170.0], [1.01, 0.0], [1.0, 4.0], [1.0, 0.0]])
    error = distance(turned, np.array([1, 1, 2, 2, 2]), target)
    assert error == pytest.approx(np.array([[0, 0], [0, 0], [0.01, 1], [0, 1]]))


@pytest.mark.parametrize(
    ("old", "new", "cause"),
    [
        ('"version":1', '"version":2', "line 1: version 2 is newer"),
        ('"buses":[1,', '"buses":[99,', "not those of this network"),
        ('"bad":[]', '"bad":["nobody"]', "has no point"),
        ('"time":"20', '"time":"21', "has no line"),
        ("}\n", "\n", "line 1: invalid json"),
    ],
)
def test_a_wrong_truth_is_refused_and_the_plot_kept(compare, run, old, new, cause):
    truth, plot = run / "truth.jsonl", run / "plot.svg"
    truth.write_text(truth.read_text().replace(old, new))
    plot.write_text("kept")
    status, out, error = compare("--truth", truth, "--plot", plot)
    assert (status, out, plot.read_text()) == (2, "", "kept") and cause in error


def test_bad_usage(compare):
    for words in (("--methods", "lms-whole"), ("--methods", "best"), ("--plot", "a.png")):
        assert compare(*words)[0] == 2


def test_results_carry_deviations_only_on_request(run):
    plain, asked = (results(run, deviations=on)[0] for on in (False, True))
    assert not any("_sd_" in key for key in plain.buses[1].model_fields_set)
    assert 0 < asked.buses[1].vm_sd_pu < 0.004 < asked.buses[1].va_sd_deg
    assert 0 < asked.branches[0].p_from_sd_mw < 5 and asked.branches[0].q_to_sd_mvar > 0


def test_a_calibration_is_read(compare, run):
    status, _, error = compare("--calibration", run / "absent.json")
    assert status == 2 and "absent.json" in error
