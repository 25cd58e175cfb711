"""TLS and credentials on a real NATS server, and two grids on one."""

import json
from urllib.parse import quote

import pytest

from gridtrim.schemas.settings import NatsSettings
from gridtrim.service.messaging.connection import NatsAddress
from service.certificates import certificate, credentials
from service.messaging.listening import listening
from service.messaging.nodes import nodes
from service.support import eventually, serve


def test_certificates_and_credentials(recorded, tmp_path, gridtrim):
    (cert, key), (ours, our_key) = certificate(tmp_path, "bus"), certificate(tmp_path, "client")
    creds, trust = credentials(tmp_path)
    tls = {"cert_file": str(cert), "key_file": str(key), "ca_file": str(ours), "verify": True}
    with nodes(tmp_path, jetstream=None, tls=tls, **trust) as [node]:
        flags = ["--nats", node.url.replace("nats:", "tls:"), "--nats-ca", cert]
        flags += ["--nats-cert", ours, "--nats-key", our_key, "--nats-creds", creds]
        with serve(tmp_path, *recorded.model, *flags) as served:
            assert gridtrim("feed", "--snapshots", recorded.file, "--speed", 0, *flags)[0] == 0
            eventually(lambda: served.http.get("/v1/state").is_success)
            assert creds.read_text().splitlines()[-2] not in served.log_file.read_text()


@pytest.mark.parametrize("scheme", ["tls://me:sesame@", "nats://me:sesame@"])
def test_a_server_that_does_not_encrypt_gets_no_password(
    recorded, tmp_path, gridtrim, scheme, monkeypatch
):
    monkeypatch.setattr("gridtrim.service.messaging.feed.CONNECT_S", 1.0)
    with nodes(tmp_path, authorization={"user": "me", "password": "sesame"}) as [node]:
        url = node.url.replace("nats://", scheme)
        flags = "--snapshots", recorded.file, "--speed", 0, "--grid", "g"
        status, _, said = gridtrim("feed", "--nats", url, *flags)
    assert status == scheme.startswith("tls") and "sesame" not in said


ODD = "a/b,c d#e?f@g:h"


@pytest.mark.parametrize(
    ("secret", "written"), [(ODD, quote(ODD, safe="")), *((s, s) for s in ("a/b,c", "1,a", "a%41"))]
)
@pytest.mark.parametrize("user", ["me:", ""])
def test_a_password_or_token_may_hold_any_character(
    recorded, tmp_path, gridtrim, user, secret, written
):
    login = {"user": "me", "password": secret} if user else {"token": secret}
    with nodes(tmp_path, authorization=login) as [node]:
        url = node.url.replace("//", f"//{user}{written}@")
        flags = "--snapshots", recorded.file, "--speed", 0, "--grid", "g"
        status, _, said = gridtrim("feed", "--nats", f"{url},{url}", *flags)
    assert status == 0 and written not in said


def test_servers_are_told_from_passwords():
    address = NatsAddress(NatsSettings(nats="a:1, tls://u:x,y/z@b:2,nats://u:p@q@c u:p@[::1]:4"))
    assert str(address) == "nats://a:1,tls://b:2,nats://c,nats://[::1]:4"


def test_secrets_come_from_files(recorded, tmp_path, gridtrim, monkeypatch):
    for name, secret in ("NATS_PASSWORD", ODD), ("READ_TOKEN", "sesame"):
        (file := tmp_path / name).write_text(f"{secret}\n")
        monkeypatch.setenv(f"GRIDTRIM_{name}_FILE", str(file))
    with (
        nodes(tmp_path, authorization={"user": "me", "password": ODD}) as [node],
        serve(tmp_path, *recorded.model, "--nats", node.url.replace("//", "//me@")) as served,
    ):
        assert served.http.get("/healthz").json()["bus"] == "connected"
        assert served.http.get("/v1/overrides").status_code == 401
        served.http.headers["Authorization"] = "Bearer sesame"
        assert served.http.get("/v1/overrides").status_code == 200
    file.write_text("\n")
    status, _, said = gridtrim("serve", *recorded.model)
    assert status and "GRIDTRIM_READ_TOKEN_FILE" in said and "is empty" in said


def test_reconnecting_outlasts_the_rotation_of_credentials(recorded, tmp_path):
    creds, trust = credentials(tmp_path)
    with (
        nodes(tmp_path, jetstream=None, **trust) as [node],
        serve(tmp_path, *recorded.model, "--nats", node.url, "--nats-creds", creds) as served,
    ):
        whole = creds.read_text()
        rotations = [
            lambda: creds.write_text(""),
            lambda: creds.write_text(whole[:-60]),
            creds.unlink,
            lambda: node.configure(jetstream=None, **credentials(tmp_path)[1]),
        ]
        for count, rotate in enumerate(rotations, 2):
            rotate()
            node.kill()
            node.start()
            eventually(lambda count=count: len(served.events("bus_connected")) == count)


def test_two_grids_share_nats_and_a_replica_passes_on_no_token(
    recorded, tmp_path, gridtrim, monkeypatch
):
    monkeypatch.setenv("GRIDTRIM_READ_TOKEN", "sesame")
    for name in "nsr":
        (tmp_path / name).mkdir()
    with nodes(tmp_path) as [node], listening(node.url) as nats_client:
        flags = *recorded.model, "--nats", node.url, "--jetstream", "--grid"
        with (
            serve(tmp_path / "n", *flags, "north") as north,
            serve(tmp_path / "s", *flags, "south") as south,
            serve(tmp_path / "r", "--nats", node.url, "--grid", "north", command="replica") as copy,
        ):
            words = "--nats", node.url, "--grid", "north", "--jetstream", "--speed", 0
            assert gridtrim("feed", "--snapshots", recorded.file, *words)[0] == 0
            sent = sum(map(len, recorded.snapshots))
            eventually(lambda: north.metrics()["gridtrim_snapshots_total"] >= sent)
            assert south.metrics()["gridtrim_snapshots_total"] == 0
            assert south.metrics()["gridtrim_active"] == north.metrics()["gridtrim_active"] == 1
            assert copy.http.get("/v1/points").status_code == 401
            copy.http.headers["Authorization"] = "Bearer sesame"
            eventually(lambda: copy.http.get("/v1/points").is_success)
        question = nats_client.raw("gridtrim.north.api")[-1]
        assert b"sesame" not in question and json.loads(question.partition(b" ")[2])["path"]
