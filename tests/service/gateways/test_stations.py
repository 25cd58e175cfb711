"""IEC 104 and DNP3: each type and quality, TLS, a second link, and the simulated stations."""

import asyncio
import re
import socket
import subprocess
import time
from contextlib import closing
from datetime import UTC, datetime
from zoneinfo import ZoneInfo

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.service.gateways import dnp3, iec104
from gridtrim.service.gateways.config import Endpoint, read_config
from gridtrim.service.gateways.gateway import Gateway
from gridtrim.service.gateways.iec104 import asdu
from gridtrim.service.gateways.reconnect import Reconnector
from service.certificates import certificate
from service.gateways.field import Cable, Station, gateway, recorded_values, write_config
from service.support import GRIDTRIM, eventually, free_port, serve

STATE = {"analogs": [12.5, -3.0], "statuses": [1, 0]}
ROWS = ["v,A,vm,1,,kV,,north/7/100", "cb,A,status,1,,,,north/8/1"]


def listed(gridtrim, config):
    status, out, error = gridtrim("gateway", config, "--list", "--list-s", 2)
    rows = [re.split(" {2,}", line) for line in out.splitlines()]
    assert rows[0] == ["address", "type", "value", "quality", "point"]
    return status, {row[0].removeprefix("north/"): row[1:] for row in rows[1:]}, error


def test_list_shows_each_iec104_type_and_what_is_not_heard(gridtrim, tmp_path):
    with closing(Station("iec104", STATE)) as station:
        rows = [*ROWS, "p,A,p_inj,1,,MW,,north/07/0999"]
        config = write_config(
            tmp_path, "iec104", station.port, rows=rows, common_addresses=[7, 8, 9]
        )
        status, found, _ = listed(gridtrim, config)
    assert status == 0
    assert found == {
        "7/100": ["float", "12.5", "good", "v"],
        "7/101": ["float", "-3", "good", "-"],
        "7/999": ["-", "-", "not heard", "p"],
        "8/1": ["double", "1", "good", "cb"],
        "8/2": ["double", "0", "good", "-"],
        "9/1": ["single", "1", "good", "-"],
        "9/2": ["single", "0", "substituted", "-"],
        "9/3": ["double", "-", "invalid", "-"],
        "9/4": ["step", "-5", "good", "-"],
        "9/5": ["step", "9", "suspect", "-"],
        "9/6": ["normalised", "-0.5", "good", "-"],
        "9/7": ["normalised", "-1", "invalid", "-"],
        "9/8": ["scaled", "-1234", "good", "-"],
        "9/9": ["scaled", "77", "invalid", "-"],
        "9/10": ["float", "1.5", "invalid", "-"],
    }


@pytest.mark.parametrize(
    ("protocol", "keys", "expected"),
    [
        ("iec104", {}, {"7/100": "12.5", "9/8": "-1234"}),
        ("dnp3", {"outstation": 10}, {"ai/1": "-30000", "bi/0": "1", "dbi/1": "0"}),
        ("c37118", {"idcode": 5}, {"101/x/value": "-3", "100/cb/value": "1"}),
    ],
)
def test_list_needs_no_points_file(gridtrim, tmp_path, protocol, keys, expected):
    with closing(Station(protocol, STATE)) as station:
        _, found, _ = listed(gridtrim, write_config(tmp_path, protocol, station.port, **keys))
    assert {address: found[address][1] for address in expected} == expected


def test_list_says_why_nothing_was_heard(gridtrim, tmp_path):
    status, found, error = listed(gridtrim, write_config(tmp_path, "iec104", port := free_port()))
    assert (status, found) == (1, {})
    assert f"from north (127.0.0.1:{port}: the connection was refused)" in error


@pytest.mark.parametrize("authority", ["station", "gateway"])
def test_tls_proves_both_ends(gridtrim, tmp_path, authority):
    for name in "station", "gateway":
        certificate(tmp_path, name)
    with closing(Station("iec104", STATE, tmp_path)) as station:
        keys = {"tls.ca": f"{authority}.pem", "tls.cert": "gateway.pem", "tls.key": "gateway.key"}
        _, found, error = listed(gridtrim, write_config(tmp_path, "iec104", station.port, **keys))
    assert "7/100" in found if authority == "station" else "certificate verify failed" in error


def test_the_second_link_takes_over(tmp_path):
    kept = tmp_path / "kept.jsonl"
    with (
        closing(Station("iec104", STATE)) as station,
        closing(Cable(station.port)) as first,
        closing(Cable(station.port)) as second,
    ):
        config = write_config(tmp_path, "iec104", first.port, second.port, rows=ROWS)
        with gateway(config, "--record", kept):
            eventually(lambda: recorded_values(kept, "v")[-1:] == [12.5])
            assert not second.sent
            first.is_cut = True
            station.update({"analogs": [13.0, 0.0], "statuses": [0, 0]})
            eventually(lambda: recorded_values(kept, "cb")[-1] == 0)
            eventually(lambda: recorded_values(kept, "v")[-1] == 13)


@pytest.mark.parametrize(
    ("protocol", "keys", "address"), [("iec104", {}, "7/100"), ("dnp3", {"outstation": 10}, "ai/0")]
)
def test_a_link_that_is_stopped_as_an_answer_comes_holds_nothing(tmp_path, protocol, keys, address):
    async def stop_after(turns):
        (link,) = Gateway(plan, None, None).links
        running = asyncio.create_task(Reconnector(link).run())
        for _ in range(turns):
            time.sleep(0.003)  # a busy host: the answer is there by the loop's next turn
            await asyncio.sleep(0)
        running.cancel()
        await asyncio.wait([running])
        assert not link.is_up and not link.heard()

    with closing(Station(protocol, STATE)) as station:
        rows = [f"v,A,vm,1,,kV,,north/{address}"]
        plan = read_config(write_config(tmp_path, protocol, station.port, rows=rows, **keys))
        for turns in range(5, 30, 3):
            asyncio.run(stop_after(turns))


def test_a_station_that_restarts_on_a_live_link_is_interrogated_again(tmp_path):
    """Raw APDUs, with an unknown type and a test ASDU on the way."""
    listener = socket.create_server(("127.0.0.1", 0))
    port = listener.getsockname()[1]
    plan = read_config(write_config(tmp_path, "iec104", port, rows=ROWS[:1], timeout_s=60))
    (link,) = Gateway(plan, None, None).links
    link.open(Endpoint("127.0.0.1", port))

    def station():
        def send(number, asdu):
            client.sendall(bytes([0x68, 4 + len(asdu), 2 * number, 0, 2, 0, *asdu]))

        def await_interrogation():
            while len(apdu := file.read(file.read(2)[1])) == 4:
                pass
            assert (apdu[4], apdu[8]) == (100, 7)

        with listener, listener.accept()[0] as client, client.makefile("rb") as file:
            file.read(6)
            client.sendall(bytes([0x68, 4, 0x0B, 0, 0, 0]))
            await_interrogation()
            send(0, [200, 1, 3, 0, 7, 0, 1, 0, 0, 9])
            send(1, [21, 1, 0x83, 0, 7, 0, 100, 0, 0, 0, 0x20])
            send(2, [21, 1, 1, 0, 7, 0, 100, 0, 0, 0, 0x40])  # cyclic, and with no quality
            eventually(link.heard)
            assert link.readings == 1
            send(3, [70, 1, 4, 0, 7, 0, 0, 0, 0, 0])
            await_interrogation()
            assert not link.heard()

    async def both():
        reading = asyncio.create_task(iec104.read(link))
        await asyncio.to_thread(station)
        with pytest.raises(ExceptionGroup):
            await reading

    asyncio.run(both())


@pytest.mark.parametrize(("summer", "hour"), [(True, 0), (False, 1)])
def test_the_summer_bit_tells_the_repeated_hour(summer, hour):
    tag = bytes([0xDC, 5, 30, 2 | 0x80 * summer, 25 | 7 << 5, 10, 26])
    expected = datetime(2026, 10, 25, hour, 30, 1, 500_000, UTC).timestamp()
    assert asdu.instant(tag, ZoneInfo("Europe/Berlin")) == expected
    for wrong in tag[:2] + b"\x9e" + tag[3:], bytes(7):
        assert asdu.instant(wrong, UTC) is None


@settings(derandomize=True, deadline=None)
@given(st.sampled_from(sorted(asdu.TYPES)), st.integers(0, 3), st.booleans(), st.data())
def test_any_objects_of_the_right_length_are_read_and_no_others(kind, count, is_sequence, draw):
    size = 3 * (min(count, 1) if is_sequence else count) + count * asdu.TYPES[kind].layout.size
    head = bytes([kind, count | 0x80 * is_sequence, 3, 0, 1, 0])
    data = head + draw.draw(st.binary(min_size=size, max_size=size))
    assert len(list(asdu.objects(asdu.parse(data), UTC))) == count
    for wrong in data[:-1], data + b"\0":
        with pytest.raises(asdu.AsduError):
            list(asdu.objects(asdu.parse(wrong), UTC))


@pytest.mark.parametrize(
    ("flags", "analog", "binary"),
    [
        (0x01, "good", "good"),
        (0x00, "invalid", "invalid"),
        (0x03, "invalid", "invalid"),
        (0x05, "invalid", "invalid"),
        (0x09, "substituted", "substituted"),
        (0x11, "substituted", "substituted"),
        (0x21, "invalid", "suspect"),
        (0x41, "suspect", "good"),
    ],
)
def test_dnp3_flags(flags, analog, binary):
    found = dnp3.quality_of(flags, *dnp3._ANALOG), dnp3.quality_of(flags, *dnp3._BINARY)
    assert found == (analog, binary)


def test_simulated_stations_feed_the_whole_chain(tmp_path, nats_url, recorded):
    words = ["simulate", "case14", "--out", tmp_path, "--faults", "clean", "--frames", "2"]
    command = [*GRIDTRIM, *words, "--iec104", str(free_port())]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as stations:
        try:
            printed = [stations.stdout.readline().split() for _ in range(3)]
            (_, _, *model, _, _), (_, _, config, _, _) = printed[1:]
            with (
                serve(tmp_path, *model, "--nats", nats_url) as service,
                gateway(tmp_path / config, "--nats", nats_url) as process,
            ):
                eventually(lambda: service.http.get("/v1/estimate").json().get("status") == "ok")
                assert process.metrics()["gridtrim_gateway_unheard_points"] == 0
        finally:
            stations.terminate()
    assert stations.returncode == 0
