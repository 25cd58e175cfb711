"""The fast paths write what the models in `schemas` define."""

import json
from contextlib import closing
from dataclasses import replace

import numpy as np
import pytest

from gridtrim.engine.formats.networks import network_path
from gridtrim.engine.problem import estimate as engine
from gridtrim.schemas import results, views
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.messaging.payloads import announcement, state_chunks
from gridtrim.service.model import grid_name, load_model
from gridtrim.service.pipeline.pipeline import Pipeline
from gridtrim.service.results.frame_result import FrameResult


@pytest.fixture
def pipeline(recorded):
    model = load_model(recorded.case, recorded.points_file)
    with closing(Pipeline(model, EstimatorSettings())) as pipeline:
        yield pipeline


@pytest.fixture
def result(recorded, pipeline):
    return pipeline.step(ClosedFrame(recorded.scans[1].frame, {0: 7200.0}, 30, 0))


def altered(result, **changes):
    estimate = replace(result.estimate, **changes)
    return FrameResult(result.model, 1, result.frame, estimate, result.inputs)


@pytest.mark.parametrize(
    ("inner", "outer"),
    [
        (engine.Solve, results.Solve),
        (engine.Timing, results.Timing),
        (engine.Subsystem, views.Subsystem),
    ],
)
def test_the_models_have_the_engines_fields(inner, outer):
    assert list(inner.__annotations__) == list(outer.model_fields)


def test_a_result_is_its_model_with_every_digit(result):
    error = engine.TopologyError("branch", 7, "closed", "open", True)
    text = altered(result, topology_errors=(error,)).result_json()
    model = results.Result.model_validate_json(text, strict=True)
    assert model.model_dump(mode="json", exclude_unset=True) == json.loads(text)
    assert model.outliers and model.warnings and model.topology_errors[0].element == 7
    assert model.topology_errors[0].name == "4-6-1"
    state = result.estimate
    assert [bus.va_deg for bus in model.buses] == state.buses.va_deg.tolist()
    assert [branch.q_to_mvar for branch in model.branches] == state.branches.q_mvar[:, 1].tolist()
    assert model.buses[0].vm_kv == 132 * model.buses[0].vm_pu


def test_unknown_values_are_null_and_only_a_split_bus_has_a_parent(result):
    buses, first = result.estimate.buses, np.arange(30) == 0
    labels = replace(buses.labels, parent=np.where(first, 4, -1), area=np.zeros(30, int))
    buses = replace(
        buses,
        labels=labels,
        vm_pu=np.where(first, np.nan, buses.vm_pu),
        island=np.where(first, 0, 1),
        quality=np.where(first, engine.BusQuality.DEAD, 0),
    )
    dead, other, *_ = json.loads(altered(result, buses=buses).result_json())["buses"]
    expected = {"vm_pu": None, "vm_kv": None, "island": None, "quality": "dead", "parent": 4}
    assert dead.items() >= expected.items()
    assert not {"parent", "area"} & other.keys()


def test_a_wrong_clock_is_a_warning_from_when_it_began(recorded, pipeline):
    found = []
    for scan, skew in zip(
        recorded.scans, [{1: -7200.0}, {1: -7200.0}, {}, {1: 30.0}], strict=False
    ):
        warnings = pipeline.step(ClosedFrame(scan.frame, skew, 30, 0)).findings()["warnings"]
        found += [w for w in warnings if w["code"] == "clock_skew"]
    assert [w["since"][-3:] for w in found] == ["00Z", "00Z", "06Z"]
    assert "RTU S2 is 2 h behind" in found[0]["message"] and found[0]["buses"] == (2,)
    assert "RTU S2 is 30 s ahead" in found[2]["message"]


@pytest.mark.parametrize("limit", [1000, 9000, 2**20])
def test_state_chunks_fit_and_add_up(result, limit):
    payloads = state_chunks(result, limit)
    chunks = [results.StateChunk.model_validate_json(payload) for payload in payloads]
    whole = results.Result.model_validate_json(result.result_json())
    assert max(map(len, payloads)) <= limit
    assert [(c.chunk, c.chunks) for c in chunks] == [
        (k + 1, len(chunks)) for k in range(len(chunks))
    ]
    assert [bus for chunk in chunks for bus in chunk.buses] == whole.buses
    assert [branch for chunk in chunks for branch in chunk.branches] == whole.branches
    assert [unit for chunk in chunks for unit in chunk.generators] == whole.generators
    assert [load for chunk in chunks for load in chunk.loads] == whole.loads


def test_a_summary_that_is_too_large_is_cut_and_says_so(result):
    notice = engine.Notice("breakdown", "everywhere", tuple(range(10_000)), 0.0)
    payload = announcement(altered(result, status="breakdown", warnings=(notice,)), 5000)
    summary = results.Announcement.model_validate_json(payload)
    assert len(payload) <= 5000 and summary.truncated
    assert (summary.status, summary.warnings[0].buses[:3]) == ("breakdown", [0, 1, 2])


def test_the_hash_follows_content_and_not_spelling(recorded, tmp_path):
    network, points = network_path(recorded.case).read_text(), recorded.points_file.read_text()

    def hashed(network, points):
        (tmp_path / "other.m").write_text(network)
        (tmp_path / "other.csv").write_text(points)
        return load_model(tmp_path / "other.m", tmp_path / "other.csv").hash

    usual = load_model(recorded.case, recorded.points_file).hash
    assert hashed("% a remark\n" + network.replace("\t", "  "), points.replace(",", ";")) == usual
    assert hashed(network.replace("0.0575", "0.0576"), points) != usual
    assert hashed(network, points.replace(recorded.points.name[0], "renamed")) != usual


def test_a_file_name_becomes_a_grid_name():
    assert [grid_name(name) for name in ("a/case14.m", "nord est.v2.m")] == [
        "case14",
        "nord_est_v2",
    ]
