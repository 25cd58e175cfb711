"""A wrong sign throughout is the one thing that the summary and the dashboard say."""

import json

import pytest

from service.support import eventually


@pytest.fixture
def reversed_injections(recorded):
    def signed(values):
        return {name: -value if "_inj" in name else value for name, value in values.items()}

    return [s | {"values": signed(s["values"])} for s in recorded.snapshots[0]]


def test_the_summary(recorded, reversed_injections, gridtrim, tmp_path):
    (tmp_path / "in.jsonl").write_text(json.dumps(reversed_injections))
    status, out, _ = gridtrim("estimate", *recorded.model, "--snapshots", tmp_path / "in.jsonl")
    assert status == 0
    assert "The p_inj and q_inj points have the other sign" in out.splitlines()[4]
    assert "left out as outliers" not in out


def test_the_problem_list(api, reversed_injections):
    api.http.post("/v1/snapshots", json=reversed_injections)
    eventually(lambda: api.http.get("/v1/overview").status_code == 200)
    assert [p["code"] for p in api.get("/v1/overview")["problems"]] == ["unit_or_sign"]
