"""Whatever comes, a route gives a clear answer, and the next good frame is right."""

import json

import pytest
import requests
import schemathesis
from hypothesis import HealthCheck, Phase, given, settings
from hypothesis import strategies as st
from schemathesis.specs.openapi.checks import response_schema_conformance

from service.support import eventually

QUICK = {"derandomize": True, "deadline": None, "database": None, "phases": [Phase.generate]}
QUICK["suppress_health_check"] = list(HealthCheck)
LIMITLESS = [{"max_reads_per_s": 1e6}]
VALUES = st.recursive(
    st.none() | st.booleans() | st.floats() | st.integers(-(10**400), 10**400) | st.text(),
    lambda inner: st.lists(inner, max_size=3) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=4,
)


def assert_recovers(api, recorded):
    for override in api.get("/v1/overrides")["overrides"]:
        api.http.delete(f"/v1/overrides/{override['id']}")
    for number, scan in enumerate([recorded.snapshots[0]] * 12):
        stamp = f"2026-01-05T09:00:{2 * number:02}Z"
        api.http.post("/v1/snapshots", json=[snapshot | {"time": stamp} for snapshot in scan])
    eventually(lambda: api.get("/v1/state")["time"] == stamp)
    assert api.metrics()["gridtrim_estimator_errors_total"] == 0
    found = [bus["vm_pu"] for bus in api.get("/v1/state")["buses"]]
    assert api.get("/v1/state")["status"] == "ok"
    assert found == pytest.approx(recorded.scans[0].vm_pu, abs=0.01)


@pytest.mark.parametrize("api", LIMITLESS, indirect=True)
def test_every_route_by_its_own_schema(api, recorded):
    api.feed(0, 1)
    schema = schemathesis.openapi.from_dict(api.get("/openapi.json"))
    modes, session = list(schemathesis.GenerationMode), requests.Session()
    session.trust_env = False
    for operation in (each.ok() for each in schema.get_all_operations()):

        @settings(max_examples=12, **QUICK)
        @given(st.one_of([operation.as_strategy(generation_mode=mode) for mode in modes]))
        def ask(case):
            answer = case.call(base_url=api.url, session=session)
            case.validate_response(answer, checks=[response_schema_conformance])
            # Random snapshots may leave the latest frame with no state to export.
            assert answer.status_code < 500 or case.path.startswith("/v1/export.")

        ask()
    assert_recovers(api, recorded)


def test_snapshots_that_are_huge_not_numbers_or_out_of_order(api, recorded):
    api.feed(0)
    names = st.sampled_from(recorded.points.name)
    times = st.integers(0, 59).map("2026-01-05T08:00:{:02}Z".format) | st.datetimes().map(
        "{}Z".format
    )
    snapshots = st.fixed_dictionaries(
        {
            "rtu": st.sampled_from(recorded.points.rtu_names),
            "time": times,
            "values": st.dictionaries(names, st.floats() | VALUES, max_size=20),
        },
        optional={"quality": st.dictionaries(names, st.just("suspect") | VALUES, max_size=3)},
    )
    route = st.sampled_from(["snapshots", "snapshots", "overrides"])

    @settings(max_examples=80, **QUICK)
    @given(route, (st.lists(snapshots, max_size=20) | VALUES).map(json.dumps) | st.binary())
    def post(route, body):
        headers = {"Content-Type": "application/json"}
        assert api.http.post(f"/v1/{route}", content=body, headers=headers).status_code < 500

    post()
    assert_recovers(api, recorded)
