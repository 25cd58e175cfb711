import asyncio

import pytest

from gridtrim.schemas.settings import NatsSettings
from gridtrim.service.messaging import feed as feeds
from gridtrim.service.messaging.connection import NatsAddress
from service.bench import snapshot
from service.messaging.listening import listening
from service.support import eventually, free_port


def feed(url, snapshots, afterwards=lambda: None):
    async def run():
        async with feeds.open_feed(
            NatsAddress(NatsSettings(nats=url)), "north", pytest.fail
        ) as sender:
            for item in snapshots:
                await sender.send(item)
            await asyncio.to_thread(afterwards)

    asyncio.run(run())


def test_an_interrogation_brings_all_that_was_reported(nats_url):
    sent = [
        snapshot("A", 0, {"v": "suspect", "p": "suspect"}, v=1, p=2, s=0),
        snapshot("A", 2, p=3),
    ]
    with listening(nats_url) as nats_client:

        def interrogate():
            eventually(lambda: len(nats_client.on("gridtrim.north.scada")) == 2)
            nats_client.publish("gridtrim.north.interrogate", b"")
            eventually(lambda: len(nats_client.on("gridtrim.north.scada")) == 3)

        feed(nats_url, sent, interrogate)
    assert nats_client.on("gridtrim.north.scada") == [
        *sent,
        snapshot("A", 2, {"v": "suspect"}, v=1, p=3, s=0),
    ]


def test_any_name_and_any_size_get_through(nats_url):
    values = {f"point {k}": k for k in range(100_000)}
    with listening(nats_url) as nats_client:
        feed(nats_url, [snapshot("a.b *>\r\n", 0, **values)])
        eventually(lambda: len(nats_client.on("gridtrim.north.scada")) == 2)
    first, second = nats_client.on("gridtrim.north.scada")
    assert (first["values"] | second["values"], first["rtu"]) == (values, "a.b *>\r\n")
    assert nats_client.subjects() == {"gridtrim.north.scada.a_b_____"}


def test_a_feed_needs_a_grid_if_no_service_answers(recorded, nats_url, gridtrim):
    status, _, err = gridtrim("feed", "--snapshots", recorded.file, "--nats", nats_url)
    assert (status, err) == (2, "gridtrim: no service answers; name the grid with --grid\n")


def test_a_feed_without_nats_says_so(recorded, gridtrim, monkeypatch):
    monkeypatch.setattr(feeds, "CONNECT_S", 0.2)
    place = f"127.0.0.1:{free_port()}"
    status, _, err = gridtrim("feed", "--snapshots", recorded.file, "--nats", f"me:sesame@{place}")
    assert status == 1 and err.startswith(f"gridtrim: cannot feed the bus at nats://{place}: ")
    assert "sesame" not in err


def test_a_feed_plays_an_export(recorded, nats_url, gridtrim, tmp_path):
    scan = recorded.snapshots[0]
    rows = (f"{s['time']};{name};{value}" for s in scan for name, value in s["values"].items())
    (tmp_path / "in.csv").write_text("\n".join(["Time;Tag;Value", *rows]))
    words = "feed", "--snapshots", tmp_path / "in.csv", "--nats", nats_url, "--grid", "north"
    status, _, err = gridtrim(*words)
    assert status == 2 and "--points" in err
    with listening(nats_url) as nats_client:
        assert gridtrim(*words, "--points", recorded.points_file)[0] == 0
        eventually(lambda: len(nats_client.on("gridtrim.north.scada")) == len(scan))
    sent = {(s["rtu"], s["time"]): s["values"] for s in nats_client.on("gridtrim.north.scada")}
    assert sent == {(s["rtu"], s["time"]): s["values"] for s in scan}
