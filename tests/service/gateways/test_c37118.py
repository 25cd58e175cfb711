"""The codec against pyc37's encoder and against damage, and a stream's changes and transports."""

import cmath
import math
import socket
import struct
import time
from binascii import crc_hqx
from contextlib import suppress

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from pyc37.frame import CommonFrame, ConfigFrame2, DataFrame

from gridtrim.service.gateways.c37118 import channels, frames
from gridtrim.service.gateways.c37118.client import Stream
from service.gateways.field import gateway, link_of, recorded_values, write_config
from service.support import eventually, free_port

seeded = settings(derandomize=True, deadline=None, max_examples=200)
STEP = 915_527  # in 1e-5 V, as in the standard's own example


def config_of(names=("VA", "VB", "VC"), polar=True, floats=True):
    units = [(STEP, "v")] * len(names)
    channel_names = [*names, "X", *(f"D{k}" for k in range(16))]
    layout = (polar, floats, floats, False), len(names), 1, 1, channel_names
    return ConfigFrame2(5, 10**6, 1, "A", 7, *layout, units, [(1, "pow")], [(0, 1)], 50, 1, 50)


def data_of(config, phasors, second=1, fraction=0, stat=0):
    frame = DataFrame(5, stat, phasors, -25, 0, [12], [0b101], config)
    frame.set_time(int(second), (fraction, "+", False, False, 0))
    return frame.convert2bytes()


def one(data):
    (frame,) = frames.take_frames(bytearray(data))
    return frame


def sealed(data):
    """With a size and a checksum that fit."""
    data = data[:2] + struct.pack(">H", len(data)) + data[4:-2]
    return data + struct.pack(">H", crc_hqx(data, 0xFFFF))


@seeded
@given(st.booleans(), st.booleans(), st.integers(0, 32767), st.integers(-31415, 31415))
def test_each_number_format(polar, floats, first, second):
    config = config_of(["V"], polar, floats)
    step = STEP * 1e-5
    real = first * step, second * (1e-4 if polar else step)
    frame = one(data_of(config, [real if floats else (first, second)], 1000, 20_000))
    ours = frames.configuration(one(config.convert2bytes()))
    (pmu,) = frames.data(frame, ours)
    expected = cmath.rect(*real) if polar else complex(*real)
    assert pmu.phasors[0] == pytest.approx(expected, rel=1e-6)
    assert (pmu.frequency_hz, pmu.analogs, pmu.digitals[:4]) == (49.975, [12], [1, 0, 1, 0])
    assert (ours.time(frame), ours.rate, ours.pmus[0].phasors) == (1000.02, 50, ("V",))


@pytest.mark.parametrize(("floats", "absent"), [(False, b"\0\0\x80\0"), (True, b"\x7f\xc0\0\0")])
def test_an_absent_phasor_is_no_zero(floats, absent):
    config = config_of(["V"], floats=floats)
    data = data_of(config, [(1, 1)])
    ours = frames.configuration(one(config.convert2bytes()))
    pmus = frames.data(one(sealed(data[:16] + absent + data[20:])), ours)
    ((channel,), _) = channels.find_channels(ours, ["7/v/magnitude"])
    assert channel.sample(pmus)[1:3] == (None, "invalid")


def test_commands_are_what_another_library_reads():
    found = [
        CommonFrame.convert2frame(frames.command_frame(5, each, 1e9)) for each in frames.Command
    ]
    assert [(each.get_id_code(), each.get_command()) for each in found] == [
        (5, "start"),
        (5, "cfg2"),
    ]


@seeded
@given(st.lists(st.integers(1, 300), max_size=30))
def test_a_stream_may_be_cut_anywhere(sizes):
    config = config_of()
    parts = [config.convert2bytes(), *(data_of(config, [(1, 0)] * 3, k) for k in (1, 2))]
    rest, buffer, found = b"".join(parts), bytearray(), []
    for size in [*sizes, len(rest)]:
        buffer += rest[:size]
        found += frames.take_frames(buffer)
        rest = rest[size:]
    assert found == list(map(one, parts))


@seeded
@given(st.data())
def test_a_damaged_frame_is_never_taken(draw):
    data = bytearray(data_of(config_of(), [(1, 0)] * 3))
    data[draw.draw(st.integers(0, len(data) - 1))] ^= draw.draw(st.integers(1, 255))
    with suppress(frames.FrameError):
        assert not list(frames.take_frames(data))


@seeded
@given(
    st.lists(
        st.tuples(st.booleans(), st.integers(1, 500), st.binary(max_size=6), st.integers(0, 6))
    )
)
def test_any_frame_with_a_right_checksum_is_read_or_refused(damages):
    link, batcher = link_of("7/va/angle", "7/va+vb+vc/line_magnitude", "7/x/value", "7/#9/value")
    link.lists_all, now = True, time.time() // 2 * 2
    stream, config = Stream(link, 5), config_of()
    both = [config.convert2bytes(), data_of(config, [(1, 0)] * 3, now)]
    for which, at, new, removed in damages:
        at = 1 + at % (len(both[which]) - 1)
        both[which] = (both[which][:at] + new + both[which][at + removed :]).ljust(16, b"\0")
    for data in both:
        with suppress(frames.FrameError):
            stream.take(one(sealed(data)))
    link.take_samples(now)
    for batch in batcher.cut(now - 2, now, True):
        assert all(v is None or math.isfinite(v) for v in batch.latest[0]["values"].values())


@pytest.mark.parametrize(
    ("status", "magnitude", "angle"),
    [
        (0x0000, "good", "good"),
        (0x0C00, "good", "good"),
        (0x4000, "invalid", "invalid"),
        (0x8000, "invalid", "invalid"),
        (0x2000, "good", "invalid"),
        (0x1000, "good", "invalid"),
        (0x0200, "substituted", "substituted"),
        (3 << 6, "good", "good"),
        (4 << 6, "good", "suspect"),
        (7 << 6, "good", "invalid"),
    ],
)
def test_the_status_word(status, magnitude, angle):
    assert [channels.quality_of(status, is_angle) for is_angle in (False, True)] == [
        magnitude,
        angle,
    ]


def test_channels_go_by_name_or_number_and_three_give_the_positive_sequence():
    config = config_of(["V+", "A", "B", "C", "N", "N"])
    ours = frames.configuration(one(config.convert2bytes()))
    turn = cmath.rect(1, 2 * math.pi / 3)
    phases = [cmath.polar(cmath.rect(100, 0.5) / turn**k + 9 * turn**k + 5) for k in range(3)]
    pmus = frames.data(one(data_of(config, [(1, 0), *phases, (2, 0), (3, 0)])), ours)
    known = {"v+/magnitude": 1, "#6/magnitude": 3, "a+b+c/angle": math.degrees(0.5), "d2/value": 1}
    known["a + b + c/line_magnitude"] = 100 * math.sqrt(3)
    wrong = ["7/n/angle", "7/a+b/angle", "7/a+a+b/angle", "8/a/angle", "7/a/value"]
    found, unknown = channels.find_channels(ours, [*(f"7/{each}" for each in known), *wrong])
    assert [each.sample(pmus)[1] for each in found] == pytest.approx(list(known.values()), rel=1e-6)
    assert unknown == wrong and "7/#5/angle" in channels.all_addresses(ours)


@pytest.mark.parametrize(("names", "stat"), [(["B", "A"], 0x0400), (["B", "C", "A"], 0)])
def test_a_new_configuration_is_fetched_before_its_data_are_read(names, stat):
    link, batcher = link_of("7/a/magnitude")
    stream, sent, now, found = Stream(link, 5), [], time.time() // 2 * 2, []
    stream.send = sent.append
    old, new = config_of(["A", "B"]), config_of(names)
    phasors = [(10 if name == "A" else 99, 0) for name in names]
    stream.take(one(old.convert2bytes()))
    for fraction, size in (0, 1), (20_000, 99):
        stream.take(one(data_of(old, [(size, 0), (99, 0)], now, fraction)))
    stream.take(one(data_of(new, phasors, now + 2, stat=stat)))
    assert [CommonFrame.convert2frame(each).get_command() for each in sent] == ["cfg2"]
    stream.take(one(new.convert2bytes()))
    for instant in now, now + 2:
        link.take_samples(instant)
        found += [batch.latest[0]["values"] for batch in batcher.cut(0, instant, False)]
    assert found == [{"7/a/magnitude": 1}, {"7/a/magnitude": 10}]


@pytest.mark.parametrize("mode", ["udp", "spontaneous", "mixed"])
def test_udp(tmp_path, mode):
    config, kept, ours = config_of(["V"]), tmp_path / "kept.jsonl", free_port()
    with (
        socket.socket(type=socket.SOCK_DGRAM) as pmu,
        socket.create_server(("127.0.0.1", 0)) as tcp,
    ):
        pmu.bind(("127.0.0.1", 0))
        keys = {"transport": "tcp" if mode == "mixed" else "udp", "commands": mode != "spontaneous"}
        keys |= {} if mode == "udp" else {"listen": f"127.0.0.1:{ours}"}
        port = (tcp if mode == "mixed" else pmu).getsockname()[1]
        rows = ["v,A,vm,1,,V,,north/7/V/magnitude"]
        file = write_config(tmp_path, "c37118", port, rows=rows, idcode=5, timeout_s=60, **keys)
        with gateway(file, "--record", kept) as process:
            target = pmu.recvfrom(99)[1] if mode == "udp" else ("127.0.0.1", ours)
            control = tcp.accept()[0] if mode == "mixed" else None
            if control:
                control.sendall(config.convert2bytes())

            def is_recorded():
                second = time.time() + 1
                first = [b"no frame at all"] + [config.convert2bytes()] * (not control)
                for data in *first, data_of(config, [(230, 0)], second):
                    pmu.sendto(data, target)
                return 230 in recorded_values(kept, "v")

            eventually(is_recorded)
            assert not process.events("link_down")
            if control:
                control.close()
