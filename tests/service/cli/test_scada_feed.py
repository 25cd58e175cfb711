"""`gridtrim simulate --feed scada`, and the frames that the intake makes of it."""

import json

import pytest
from numpy.testing import assert_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.model import load_model
from gridtrim.service.pipeline.replay import open_replay


@pytest.mark.parametrize("substations", [False, True])
def test_the_intake_makes_the_simulators_frames(tmp_path, substations):
    network = load_network("case_ieee30")
    simulator = Simulator(expand(network) if substations else network, feed="scada", pmus=0.1)
    scans = []
    for fault in ("clean", "switching", "rtu_zero", "false_open", "rtu_frozen") * 2:
        simulator.plant(fault)
        scans += [simulator.scan() for _ in range(9)]
    lines = (json.dumps(snapshot) for scan in scans for snapshot in simulator.snapshots(scan))
    (path := tmp_path / "snapshots.jsonl").write_text("\n".join(lines))
    with open_replay(path, simulator.points, ReplaySettings(), pytest.fail) as replay:
        for closed, scan in zip(replay.frames(), scans, strict=True):
            assert_equal(vars(closed.frame), vars(scan.frame))


def test_a_recording_is_scored_against_its_truth(gridtrim, tmp_path):
    words = ["simulate", "case_ieee30", "--out", tmp_path, "--feed", "scada"]
    assert gridtrim(*words, "--cautious-sigmas", "--chronic", "0.01", "--faults", "gross")[0] == 0
    points = load_model("case_ieee30", tmp_path / "points.csv").points
    assert (set(points.scan_s), points.deadband.any()) == ({2, 4, 10}, True)
    files = ["--points", tmp_path / "points.csv", "--snapshots", tmp_path / "snapshots.jsonl"]
    files += ["--truth", tmp_path / "truth.jsonl"]
    _, out, _ = gridtrim("compare", "case_ieee30", *files, "--methods", "lts", "--json")
    [scored] = json.loads(out)["methods"]
    assert scored["frames"] == 30
    assert scored["found"] > 4 * scored["missed"]
    status, _, error = gridtrim(*words, "--gross", "0.1")
    assert (status, "use --chronic" in error) == (2, True)
