"""Batching, the queue, reconnecting, and the adapter that the manual shows."""

import asyncio
import json
import re
import time
from contextlib import suppress
from pathlib import Path

import nats
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.schemas.times import parse_time
from gridtrim.service.gateways import reconnect
from gridtrim.service.gateways.batching import Batch
from gridtrim.service.gateways.outbox import Outbox
from service.gateways.field import gateway, link_of, recorded_values, write_config
from service.support import eventually, free_port

MANUAL = Path(__file__).parents[3] / "docs/gateways.md"


def cut(batcher, everything=False):
    now = time.time()
    batches = batcher.cut(now - 2, now, everything)
    return [snapshot for batch in batches for snapshot in (*batch.changes, *batch.latest)]


def values(snapshots):
    return [snapshot["values"] for snapshot in snapshots]


def test_heartbeats_go_only_while_the_link_holds_values():
    link, batcher = link_of("p", "q", "cb")
    assert cut(batcher) == []
    link.report("p", 1)
    link.report("p", 2, "suspect")
    link.report("elsewhere", 3)
    (snapshot,) = cut(batcher)
    assert (snapshot["values"], snapshot["quality"]) == ({"p": 2}, {"p": "suspect"})
    assert values(cut(batcher)) == [{}]
    assert values(cut(batcher, everything=True)) == [{"p": 2, "q": None, "cb": None}]
    link.close()
    assert values(cut(batcher)) == [{"p": None}]
    assert cut(batcher) == []


@settings(derandomize=True, deadline=None)
@given(st.lists(st.tuples(st.sampled_from(["cb1", "cb2"]), st.booleans(), st.floats(-5, 5))))
def test_every_status_change_is_sent_in_order_within_its_scan(reports):
    link, batcher = link_of("cb1", "cb2")
    expected, start = {"cb1": [], "cb2": []}, time.time()
    for address, closed, offset in reports:
        link.report(address, closed, time=start + offset)
        expected[address] += [closed] * (expected[address][-1:] != [closed])
    changes = [each for batch in batcher.cut(start - 2, start, False) for each in batch.changes]
    stamps = [parse_time(each["time"]) for each in changes]
    assert stamps == sorted(stamps) and all(start - 2 < each < start + 0.001 for each in stamps)
    assert {name: [v[name] for v in values(changes) if name in v] for name in expected} == expected


def test_a_buffered_analog_is_not_taken_for_a_present_one():
    link, batcher = link_of("p", "q")
    link.report("q", 1)
    for address in "pq":
        link.report(address, 5, time=time.time() - 600)
    assert values(cut(batcher)) == [{"q": 5}]


@pytest.mark.parametrize(
    "reading", [("x",), (float("inf"),), (10**400,), (1, "fine"), (0, "invalid")]
)
def test_what_is_no_reading_is_lost(reading):
    link, batcher = link_of("p")
    link.report("p", *reading)
    assert values(cut(batcher)) == [{"p": None}]


def test_a_phasor_enters_the_scan_of_its_instant_or_none():
    link, batcher = link_of("va")
    now = time.time() // 2 * 2
    for instant, angle in (now, 10), (now + 2, 20):
        link.sample(instant, [("va", angle, "good", "")])
    found = []
    for instant in now, now + 2, now + 4, now + 6:
        link.take_samples(instant)
        link.sample(instant, [("va", 99, "good", "")])
        found += values(cut(batcher))
    assert found == [{"va": 10}, {"va": 20}, {"va": None}]


def test_a_full_queue_keeps_every_status_change_and_splits_what_is_too_large(nats_url):
    outbox, received = Outbox("g", 100_000, acknowledged=False), []

    def scan(number, size):
        head = {"rtu": "A", "time": "2026-01-05T08:00:00Z"}
        analogs = head | {"values": {f"p{k}": 1 / 3 for k in range(size)}}
        outbox.put(number, [Batch("A", [head | {"values": {"cb": number}}], [analogs])])

    count = 0
    while outbox.has_room():
        scan(count := count + 1, 100)
        outbox.make_room()
        assert outbox.size <= 100_000
    assert outbox.dropped > 100 and outbox.oldest() == 1
    scan(count + 1, 50_000)

    async def send():
        client = await nats.connect(nats_url)
        inbox = await client.subscribe("gridtrim.g.scada.A")
        while outbox.size:
            await outbox.send(client)
        for _ in range(outbox.published):
            found = json.loads((await inbox.next_msg(10)).data)
            received.extend(values(found if isinstance(found, list) else [found]))
        await client.close()

    asyncio.run(send())
    assert [each["cb"] for each in received if "cb" in each] == list(range(1, count + 2))
    assert len({name for each in received for name in each}) == 50_001 and outbox.has_room()


def test_an_adapter_that_fails_is_tried_again_ever_later(monkeypatch):
    link, pauses, real_sleep = link_of("p")[0], [], asyncio.sleep

    async def fail(link):
        link.report("p", 1)
        raise KeyError("oops")

    async def sleep(seconds):
        pauses.append(seconds)
        assert not link.heard()
        if len(pauses) == 12:
            raise asyncio.CancelledError
        await real_sleep(0)

    link.plan.adapter, reconnector = fail, reconnect.Reconnector(link)
    monkeypatch.setattr(asyncio, "sleep", sleep)
    with pytest.raises(asyncio.CancelledError):
        asyncio.run(reconnector.run())
    assert pauses[:6] == sorted(pauses[:6]) and pauses[0] <= 0.5 and 20 < pauses[-1] <= 30
    assert reconnector.failure == "KeyError: 'oops'"


@pytest.mark.parametrize("cause", ["stop", "full queue"])
def test_an_adapter_that_misses_its_cancellation_is_ended_all_the_same(cause):
    link, steps = link_of("p")[0], []

    async def read(link):
        steps.append("started")
        with suppress(asyncio.CancelledError):
            await asyncio.Event().wait()
        link.report("p", 1)
        try:
            await asyncio.Event().wait()
        finally:
            steps.append("ended")

    async def end():
        has_room = (lambda: True) if cause == "stop" else (lambda: not steps)
        running = asyncio.create_task(reconnect.Reconnector(link, has_room).run())
        await asyncio.to_thread(eventually, lambda: steps)
        if cause == "full queue":
            await asyncio.to_thread(eventually, lambda: "ended" in steps)
        running.cancel()
        await asyncio.wait([running])
        assert steps == ["started", "ended"] and link.readings == 1
        assert not link.is_up and not link.heard()

    link.plan.adapter = read
    asyncio.run(end())


@pytest.fixture
def manual_adapter(tmp_path):
    """The manual's adapter, the function that sets its source's values, and its configuration."""
    (code,) = re.findall(r"```python\n(.*?)```", MANUAL.read_text(), re.S)
    assert len(code.splitlines()) <= 30
    (tmp_path / "historian.py").write_text(code)
    source = tmp_path / "latest.json"

    def put(**readings):
        rows = [
            {"tag": k, "value": v, "good": True, "time": time.time()} for k, v in readings.items()
        ]
        source.with_suffix(".new").write_text(json.dumps(rows))
        source.with_suffix(".new").replace(source)

    rows = ["v,A,vm,1,,kV,,north/V", "cb,A,status,1,,,,north/CB"]
    put(V=400.0, CB=1)
    return put, write_config(tmp_path, "historian:read", rows=rows, url=source.as_uri())


def test_the_manuals_adapter_and_an_interrogation(manual_adapter, tmp_path, nats_url):
    put, config = manual_adapter

    async def next_whole(inbox):
        while True:
            for snapshot in json.loads((await inbox.next_msg(60)).data):
                if snapshot["values"] == {"v": 401.0, "cb": 1}:
                    return

    async def interrogate():
        client = await nats.connect(nats_url)
        inbox = await client.subscribe("gridtrim.g.scada.A")
        await client.publish("gridtrim.g.interrogate", b"{}")
        await asyncio.wait_for(next_whole(inbox), 60)
        await client.close()

    with gateway(config, "--nats", nats_url, "--record", kept := tmp_path / "kept.jsonl"):
        eventually(lambda: 400 in recorded_values(kept, "v"))
        put(V=401.0)
        eventually(lambda: 401 in recorded_values(kept, "v"))
        asyncio.run(interrogate())
        (tmp_path / "latest.json").unlink()
        eventually(lambda: recorded_values(kept, "v")[-1] is None)


def test_status_changes_wait_for_a_stream_that_is_not_there_yet(manual_adapter, tmp_path, nats_url):
    put, config = manual_adapter
    kept = tmp_path / "kept.jsonl"

    async def stored():
        client = await nats.connect(nats_url)
        stream = client.jetstream()
        await stream.add_stream(name="s", subjects=["gridtrim.g.scada.>"])
        inbox, found = await stream.subscribe("gridtrim.g.scada.>"), []
        while found[-3:] != [1, 0, 1]:
            for each in values(json.loads((await inbox.next_msg(60)).data)):
                found += [each["cb"]] if "cb" in each and found[-1:] != [each["cb"]] else []
        await client.close()

    with gateway(config, "--nats", nats_url, "--jetstream", "--record", kept) as process:
        for closed in 1, 0, 1:
            put(CB=closed)
            eventually(lambda closed=closed: recorded_values(kept, "cb")[-1:] == [closed])
        metrics = process.metrics()
        assert metrics["gridtrim_gateway_published_messages_total"] == 0
        assert metrics["gridtrim_gateway_queue_age_seconds"] > 0
        asyncio.run(asyncio.wait_for(stored(), 60))


def test_it_runs_and_stops_while_nats_is_away(manual_adapter):
    with gateway(manual_adapter[1], "--nats", f"nats://127.0.0.1:{free_port()}") as process:
        eventually(lambda: process.events("link_up"))
        assert process.http.get("/healthz").json()["bus"] == "disconnected"
        assert process.stop() == 0 and process.events("unsent")
