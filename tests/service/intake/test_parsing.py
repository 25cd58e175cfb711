"""A large message that is parsed in steps, against the same parsed whole."""

import asyncio
import json
from itertools import chain

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from gridtrim.schemas.settings import FrameSettings
from gridtrim.service.intake import messages, parsing
from gridtrim.service.live.intake import LiveIntake
from gridtrim.service.monitoring.metrics import EstimatorMetrics
from service.bench import points_of, snapshot

TEXTS = st.text('a,"\\[]{}: é', max_size=6)
SCALARS = st.none() | st.integers(-99, 99) | st.floats(width=16) | TEXTS
TABLES = st.dictionaries(TEXTS, SCALARS, max_size=6) | st.lists(SCALARS, max_size=4)
SNAPSHOTS = st.dictionaries(TEXTS, SCALARS | TABLES, max_size=4) | SCALARS


def outcome(parse):
    try:
        return parse()
    except parsing.SnapshotError as error:
        return error.reason


@settings(max_examples=600, deadline=None, derandomize=True)
@given(
    st.lists(SNAPSHOTS, max_size=5) | SNAPSHOTS,
    st.sampled_from([None, 1]),
    st.integers(1, 60),
    st.none() | st.tuples(st.integers(0, 400), st.sampled_from(["", *',"[]{}: \\'])),
)
def test_steps_give_what_one_parse_gives(document, indent, step, damage):
    text = json.dumps(document, indent=indent)
    if damage:
        at = damage[0] % len(text)
        text = text[:at] + damage[1] + text[at + 1 :]
    whole = outcome(lambda: parsing.parse_small(text.encode()))
    with pytest.MonkeyPatch.context() as patch:
        patch.setattr(parsing, "STEP_BYTES", step)
        assert outcome(lambda: [*chain(*parsing.parse_large(text.encode()))]) == whole


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_large_message_may_have_any_encoding_that_a_small_one_may(encoding):
    sent = [{"rtu": "Süd"}] * parsing.STEP_BYTES
    text = json.dumps(sent, ensure_ascii=False).encode(encoding)
    assert messages.snapshots_in(text, pytest.fail) == sent


@pytest.mark.parametrize("around", [b"[%b{}]", b'{"values":[%b{}]}', b'[{"a":{"b":[%b{}]}}]'])
def test_what_is_past_a_limit_is_never_parsed(around, monkeypatch):
    sizes, rejected, parse = [0], [], parsing._parse
    monkeypatch.setattr(parsing, "_parse", lambda text, at: sizes.append(len(text)) or parse(text))
    message = around % (b"{}," * 2_000_001)
    assert messages.snapshots_in(message, lambda reason, _: rejected.append(reason)) == []
    assert rejected == ["too_large"] and sum(sizes) < 100


def received(message):
    closed = []
    live = LiveIntake(points_of("AB"), FrameSettings(), EstimatorMetrics("g"), closed.append)
    reports = []
    live.buffer.add = reports.append
    return asyncio.run(live.receive(message)), reports


def test_none_of_a_large_message_is_taken_if_its_end_is_malformed():
    text = json.dumps([snapshot("A", 0, p=1)] * 5000).encode()
    assert len(text) > 2 * parsing.STEP_BYTES and len(received(text)[1]) == 5000
    result, reports = received(text[:-1] + b",]")
    assert (reports, [problem["reason"] for problem in result.problems]) == ([], ["malformed"])


def test_a_snapshot_decoded_in_parts_is_one_report(monkeypatch):
    sent = snapshot("A", 0, p=1, nothing=2, s=1) | {"quality": {"A.v": "suspect"}}
    whole = received(json.dumps(sent).encode())
    monkeypatch.setattr(messages, "STEP_POINTS", 1)
    assert received(json.dumps(sent).encode()) == whole and len(whole[1]) == 1
