"""Results follow a list of buses that changes between frames."""

import json
from contextlib import closing

import numpy as np

from gridtrim.engine.measurements.frame import Frame
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.results import Result
from gridtrim.service.api import parts
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import load_model
from gridtrim.service.pipeline.pipeline import Pipeline

SWITCHES = {"coupler": ("A", "B"), "feeder": ("A", "bay")}
NETWORK = {
    "format": "gridtrim-network",
    "version": 1,
    "base_mva": 100,
    "buses": [{"id": 1, "name": "source", "reference": True}, {"id": 2, "name": "town"}],
    "nodes": [{"name": name, "bus": 2} for name in ("A", "B", "bay")],
    "switches": [
        {"name": name, "kind": "breaker", "from_node": start, "to_node": end}
        for name, (start, end) in SWITCHES.items()
    ],
    "branches": [
        {"name": end, "kind": "line", "from_node": "source", "to_node": end, "x_pu": 0.01}
        for end in "AB"
    ],
    "generators": [{"name": "plant", "node": "source"}],
    "loads": [{"name": node, "node": node} for node in ("A", "B", "bay")],
}
POINTS = ["vm,1,,pu,", "status,coupler,,,switch", "status,feeder,,,switch"]
POINTS += [f"p_flow,{line},from,MW," for line in "AB"] + [f"p_load,{n},,MW,load" for n in "AB"]
POINTS += [f"q_flow,{line},from,Mvar," for line in "AB"]


def test_a_bus_splits_and_merges_again(tmp_path):
    (tmp_path / "grid.json").write_text(json.dumps(NETWORK))
    rows = [f"{k},R,,{row}" for k, row in enumerate(POINTS)]
    header = "point,rtu,sigma,kind,element,end,unit,element_type"
    (tmp_path / "points.csv").write_text("\n".join([header, *rows]))
    model, seen = load_model(tmp_path / "grid.json", tmp_path / "points.csv"), []
    with closing(Pipeline(model, EstimatorSettings())) as pipeline:
        for scan, coupled in enumerate([1, 0, 1]):
            values, time = np.array([1.0, coupled, 0, 20, 20, 20, 20, 0, 0]), 60.0 * scan
            frame = Frame(time, values, np.zeros(9, np.int64), np.full(9, time))
            result = pipeline.step(ClosedFrame(frame, {0: 99.0}, 1, 0))
            parsed = Result.model_validate_json(result.result_json())
            opened = [s["name"] for s in json.loads(parts.topology(result))["open_switches"]]
            ids = [bus.id for bus in parsed.buses]
            assert parsed.warnings[-1].buses == sorted(ids)
            assert [round(load.p_mw) for load in parsed.loads[:2]] == [20, 20]
            seen.append((len(ids), [load.bus for load in parsed.loads], opened))
    whole, new = (2, [2, 2, None], ["feeder"]), seen[1][1][1]
    assert seen == [whole, (3, [2, new, None], ["coupler", "feeder"]), whole] and new > 2
