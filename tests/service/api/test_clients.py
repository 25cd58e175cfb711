"""Clients that stall, crowd or come by another name stop nothing."""

import json
import resource
import socket
import ssl
import threading
from concurrent.futures import ThreadPoolExecutor
from contextlib import ExitStack, suppress

import httpx
import pytest

from gridtrim.service.api import connections, limits
from gridtrim.service.live import priority
from gridtrim.service.monitoring.logs import BURST
from service.certificates import certificate
from service.messaging.listening import listening
from service.support import PATIENCE_S, eventually, serve

POST = b"POST /v1/snapshots HTTP/1.1\r\nHost: localhost\r\nContent-Length: %d\r\n\r\n"
GET = b"GET /static-offline-docs/swagger-ui-bundle.js HTTP/1.1\r\nHost: localhost\r\n\r\n"


def connected(stack, http, sent):
    address = http.base_url.host, http.base_url.port
    client = stack.enter_context(socket.create_connection(address, PATIENCE_S))
    client.sendall(sent)
    return client


def closed_count(api):
    return api.metrics()["gridtrim_closed_connections_total"]


@pytest.mark.parametrize("tls", [False, True])
def test_more_stalled_connections_than_open_files(recorded, tmp_path, nats_url, tls):
    cert, key = certificate(tmp_path, "service")
    words = *recorded.model, "--nats", nats_url, *["--tls-cert", cert, "--tls-key", key] * tls
    usual = resource.getrlimit(resource.RLIMIT_NOFILE)
    with ExitStack() as stack:
        stack.callback(resource.setrlimit, resource.RLIMIT_NOFILE, usual)
        resource.setrlimit(resource.RLIMIT_NOFILE, (256, usual[1]))  # which the service inherits
        served = stack.enter_context(serve(tmp_path, *words))
        resource.setrlimit(resource.RLIMIT_NOFILE, usual)
        nats_client = stack.enter_context(listening(nats_url))
        for _ in range(400):
            connected(stack, served.http, b"\x16\x03" if tls else b"GET /v1/est")
        nats_client.publish(f"gridtrim.{recorded.case}.scada.all", recorded.snapshots[0])
        eventually(lambda: nats_client.on(f"gridtrim.{recorded.case}.estimate"))
        trust = ssl.create_default_context(cafile=cert)
        answer = httpx.get(
            served.http.base_url.join("/v1/history/events"),
            verify=trust,
            timeout=9,
            trust_env=False,
        )
        assert answer.status_code == 200
        assert served.stop() == 0
    assert 0 < len(served.events("connection_closed")) <= BURST
    assert len(served.log_file.read_text().splitlines()) < 3 * BURST


def test_bad_requests_do_not_fill_the_log(recorded, tmp_path):
    with serve(tmp_path, *recorded.model) as served, ExitStack() as stack:
        for _ in range(5 * BURST):
            assert b" 400 " in connected(stack, served.http, b"?\r\n\r\n").recv(100)
        assert len(served.events("uvicorn.error")) == BURST


@pytest.mark.parametrize(
    ("wait", "sent"),
    [("HEAD", b""), ("HEAD", GET + b"GET /"), ("BODY", POST % 9 + b"["), ("READ", GET * 40)],
    ids=["silent", "second request", "body", "response"],
)
def test_each_wait_for_a_client_has_its_limit(api, monkeypatch, wait, sent):
    monkeypatch.setitem(connections.LIMIT_S, connections.Wait[wait], 0.5)
    with ExitStack() as stack:
        client = connected(stack, api.http, sent)
        while sent.startswith(GET + b"GET /") and wait == "HEAD" and client.recv(2**20):
            pass
        eventually(lambda: closed_count(api))
        with suppress(ConnectionError):
            while client.recv(2**20):
                pass


def test_unread_responses_are_bounded(api, monkeypatch):
    monkeypatch.setattr(connections, "MAX_UNSENT_BYTES", 1)
    monkeypatch.setitem(connections.LIMIT_S, connections.Wait.READ, 10 * PATIENCE_S)
    api.feed(0)
    with ExitStack() as stack:
        for _ in range(2):
            connected(stack, api.http, b"GET /v1/points HTTP/1.1\r\nHost: localhost\r\n\r\n" * 400)
        eventually(lambda: closed_count(api))


def test_large_posts_share_one_allowance_and_small_ones_need_none(api, recorded, monkeypatch):
    monkeypatch.setattr(limits, "MAX_HELD_BYTES", 10**6)
    large = json.dumps(recorded.snapshots[0]).encode() + b" " * 200_000

    def status():
        return api.http.post("/v1/snapshots", content=large).status_code

    with ExitStack() as stack:
        connected(stack, api.http, POST % 900_000 + b" " * 100_000)
        eventually(lambda: status() == 503)
        assert api.post(1).status_code == 202
    eventually(lambda: status() == 202)


def test_readers_wait_for_a_frame_and_feeds_do_not(api, monkeypatch):
    monkeypatch.setattr(priority, "MAX_WAIT_S", 10 * PATIENCE_S)
    api.feed(0)
    is_over, asked = threading.Event(), []
    api.service.serving.priority.watch(lambda: asked.append(1) or not is_over.is_set())
    with ThreadPoolExecutor() as pool:
        paths = "/metrics", "/v1/points", "/v1/history/meters"
        answers = [pool.submit(api.http.get, path) for path in paths]
        try:
            assert api.post(1).status_code == 202
            eventually(lambda: len(asked) > 100 or any(each.done() for each in answers))
            assert not any(each.done() for each in answers)
        finally:
            is_over.set()
    assert [each.result().status_code for each in answers] == [200] * 3


ROUTES = "GET /", "GET /metrics", "GET /docs", "GET /v1/history/case", "POST /v1/snapshots"
OPEN = {"host": "127.0.0.1"}


@pytest.mark.parametrize(
    ("api", "allowed", "refused"),
    [
        (OPEN, "localhost:80 LOCALHOST. a.localhost [::1]:80 10.1.2.3", "other.example box"),
        (OPEN, "127.0.0.1", "localhost.other.example 127.0.0.1.other.example"),
        (
            {"allowed_hosts": ["a.test", "*.b.test"]},
            "a.test:1 x.b.test localhost",
            "b.test xa.test",
        ),
        ({"feed_token": "sesame"}, "localhost", "other.example"),
        ({"token": "sesame"}, "other.example", ""),
        ({"token": "sesame", "allowed_hosts": ["a.test"]}, "a.test", "other.example"),
    ],
    indirect=["api"],
)
def test_the_host_is_checked_on_every_route(api, allowed, refused):
    def refusals(host):
        headers = {"Host": host, "Origin": f"http://{host}"}
        answers = (api.http.request(*route.split(), headers=headers) for route in ROUTES)
        return {each.status_code == 403 and "--allowed-hosts" in each.text for each in answers}

    assert all(refusals(host) == {False} for host in allowed.split())
    assert all(refusals(host) == {True} for host in refused.split())


@pytest.mark.parametrize(
    ("api", "status"),
    [
        ({"max_reads_per_s": 0.01, "trusted_proxies": [proxy]}, status)
        for proxy, status in (("127.0.0.0/8", 200), ("10.0.0.1", 429), ("none", 429))
    ],
    indirect=["api"],
)
def test_only_a_trusted_proxy_may_name_the_client(api, status):
    for client in "192.0.2.1", "192.0.2.2":
        answer = api.http.get("/v1/overrides", headers={"X-Forwarded-For": client})
    assert answer.status_code == status
