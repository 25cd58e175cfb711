"""Tokens, rate limits and TLS."""

import ssl

import httpx
import pytest

from gridtrim.service.api.limits import BURST_S, RateLimiter
from service.certificates import certificate
from service.support import serve

TOKENS = {"read_token": "r", "feed_token": "f", "operate_token": "o", "token": "t"}
CALLS = {"read": ("GET", "/v1/overrides"), "feed": ("POST", "/v1/snapshots")}
CALLS["operate"] = "POST", "/v1/reload"


def allowed(api, token=None, **headers):
    headers |= {"Authorization": f"Bearer {token}"} if token else {}
    answers = {r: api.http.request(*call, json=[], headers=headers) for r, call in CALLS.items()}
    rights = {right for right, answer in answers.items() if answer.is_success}
    assert {answer.status_code for answer in answers.values()} <= {200, 202, 401, 403}
    stated = api.http.get("/v1/rights", headers=headers).json()
    assert rights == {right for right in stated if stated[right]}
    return " ".join(sorted(rights))


@pytest.mark.parametrize("api", [TOKENS], indirect=True)
def test_each_token_has_its_rights(api):
    found = [allowed(api, token) for token in ("r", "f", "o", "t", "x", None)]
    assert found == ["read", "feed", "operate read", "feed read", "", ""]


@pytest.mark.parametrize("api", [TOKENS], indirect=True)
def test_every_v1_route_is_guarded(api):
    paths = api.get("/openapi.json")["paths"]
    guarded = {path for path in paths if path.startswith("/v1")} - {"/v1/rights"}
    routes = [(method, path) for path in guarded for method in paths[path]]
    for header in ("", "Bearer rr", "Basic r", "Bearer é".encode()):
        answers = [api.http.request(*route, headers={"Authorization": header}) for route in routes]
        assert {answer.status_code for answer in answers} == {401}
    assert api.http.get("/healthz").status_code == api.http.get("/metrics").status_code == 200


@pytest.mark.parametrize(
    ("api", "rights"),
    [({}, "feed operate read"), ({"operate_token": "o"}, "read"), ({"read_token": "r"}, "")],
    indirect=["api"],
)
def test_what_needs_no_token(api, rights):
    assert allowed(api) == rights


def test_a_page_of_another_site_may_only_ask(api):
    assert allowed(api, Origin="http://elsewhere.test") == "read"
    assert allowed(api, Origin=api.url) == "feed operate read"
    rebound = {"Origin": "http://rebound.test", "Host": "rebound.test"}
    assert {api.http.request(*call, headers=rebound).status_code for call in CALLS.values()} == {
        403
    }


@pytest.mark.parametrize("api", [{"max_reads_per_s": 0.01}], indirect=True)
def test_a_client_over_its_rate_is_told_when_to_come_back(api):
    first, second = (api.http.get("/v1/overrides") for _ in range(2))
    assert (first.status_code, second.status_code) == (200, 429)
    assert 0 < int(second.headers["retry-after"]) <= 100
    assert api.post(0).status_code == 202
    assert api.metrics()["gridtrim_throttled_requests_total"] == 1


def test_an_allowance_is_each_clients_own_and_refills():
    now = [0.0]
    allowance = RateLimiter(10, lambda: now[0])
    assert sum(not allowance.wait_s("a") for _ in range(100)) == 10 * BURST_S
    assert not allowance.wait_s("b")
    now[0] = 0.5
    assert sum(not allowance.wait_s("a") for _ in range(100)) == 5


def test_a_large_body_is_refused(api):
    for content in (b" " * 100_000, iter([b" " * 40_000] * 3)):
        assert api.http.post("/v1/overrides", content=content).status_code == 413


def test_https(recorded, tmp_path):
    cert, key = certificate(tmp_path, "server")
    with serve(tmp_path, *recorded.model, "--tls-cert", cert, "--tls-key", key) as served:
        url, trust = str(served.http.base_url), ssl.create_default_context(cafile=cert)
        assert httpx.get(f"{url}/healthz", verify=trust, trust_env=False).status_code == 200
        with pytest.raises(httpx.TransportError):
            httpx.get(f"{url.replace('https', 'http')}/healthz", trust_env=False)


def test_a_key_that_does_not_fit_is_refused_at_the_start(recorded, tmp_path, gridtrim):
    cert, key = certificate(tmp_path, "one")[0], certificate(tmp_path, "other")[1]
    status, _, said = gridtrim("serve", *recorded.model, "--tls-cert", cert, "--tls-key", key)
    assert status == 2 and str(cert) in said and "does not fit" in said
