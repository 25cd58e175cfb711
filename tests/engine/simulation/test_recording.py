import json
from dataclasses import asdict

import pytest
from numpy.testing import assert_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.simulation.recording import write_recording
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.errors import InputError

EXAMPLE = load_network("example")


def record(out, network=EXAMPLE, **changes):
    options = {"plan": "typical", "faults": ["gross", "false_closed"], "frames": 10, "seed": 4}
    write_recording(network, out, **options | changes)
    return {path.name: path.read_text() for path in out.iterdir()}


def test_a_recording_holds_the_simulators_points_scans_and_truth(tmp_path):
    done = []
    files = record(tmp_path / "new" / "run", progress=done.append)
    truth = [json.loads(line) for line in files["truth.jsonl"].splitlines()]
    snapshots = [json.loads(line) for line in files["snapshots.jsonl"].splitlines()]
    simulator = Simulator(EXAMPLE, seed=4)
    scan = simulator.scan()
    assert (len(files), len(snapshots), done) == (3, 160, list(range(1, 11)))
    points = read_points(tmp_path / "new" / "run" / "points.csv", EXAMPLE)
    assert_equal(asdict(points), asdict(simulator.points))
    assert snapshots[:16] == simulator.snapshots(scan)
    assert truth[0]["vm_pu"] == scan.vm_pu.tolist()
    assert {(line["version"], line["simulated"]) for line in truth} == {(1, True)}
    assert truth[9]["time"] == "2026-01-05T08:00:18Z"
    faults = ["clean", *["gross"] * 3, "clean", *["false_closed"] * 3, "clean", "gross"]
    assert [line["fault"] for line in truth] == faults
    assert [len(line["bad"]) for line in truth] == [0, 3, 3, 3, 0, 1, 1, 1, 0, 3]
    assert truth[5]["open_branches"] == truth[5]["branches"] != []


def test_substations_and_their_points_can_be_read_back(tmp_path):
    network = expand(EXAMPLE)
    record(tmp_path, network, with_network=True)
    points = read_points(tmp_path / "points.csv", load_network(str(tmp_path / "network.json")))
    assert_equal(asdict(points), asdict(Simulator(network, seed=4).points))


def test_a_run_that_fails_leaves_the_earlier_one(tmp_path):
    earlier = record(tmp_path)
    with pytest.raises(InputError, match="no place"):
        record(tmp_path, load_network("case33bw"))
    assert {path.name: path.read_text() for path in tmp_path.iterdir()} == earlier


def test_wrong_arguments(tmp_path):
    with pytest.raises(InputError, match="no fault 'fire'"):
        record(tmp_path, faults=["gross", "fire"], frames=1)
    with pytest.raises(InputError, match="at least 1"):
        record(tmp_path, frames=0)
    (tmp_path / "file").touch()
    with pytest.raises(InputError, match="cannot be written"):
        record(tmp_path / "file")
