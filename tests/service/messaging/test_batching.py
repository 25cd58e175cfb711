"""The parser that hands on runs of snapshots, against the client's own."""

import asyncio
from itertools import pairwise

from hypothesis import given, settings
from hypothesis import strategies as st
from nats.protocol.parser import Parser

from gridtrim.service.messaging.batching import BatchingParser, MessageBatch

PAYLOADS = st.binary(max_size=20) | st.sampled_from(
    [b"", b"\r\n", b"MSG gridtrim.g.scada.A 1 1\r\nx\r\n", b"PING\r\n"]
)
HEADER = b"NATS/1.0\r\nA: b\r\n\r\n"


@st.composite
def frames(draw):
    subject = draw(st.sampled_from([b"gridtrim.g.scada.A"] * 4 + [b"gridtrim.g.state"]))
    line = b" ".join([subject, *draw(st.sampled_from([[b"1"], [b"1", b"$JS.ACK.x"], [b"2"]]))])
    body = draw(PAYLOADS)
    plain = b"MSG %b %d\r\n%b\r\n" % (line, len(body), body)
    headed = b"HMSG %b %d %d\r\n%b\r\n" % (line, len(HEADER), len(HEADER + body), HEADER + body)
    return draw(st.sampled_from([plain] * 5 + [headed, b"PING\r\n"]))


class FakeClient:
    """Records the messages that a parser passes on."""

    def __init__(self):
        self.heard, self.calls = [], 0

    async def _process_msg(self, sid, _subject, reply, data, headers):
        self.calls += 1
        each = (
            (data.payloads, data.replies) if isinstance(data, MessageBatch) else ([data], [reply])
        )
        self.heard += [(sid, *message, headers) for message in zip(*each, strict=True)]
        assert len(data) == sum(map(len, each[0]))

    async def _process_ping(self):
        self.heard.append("ping")


def parsed(make, reads):
    async def main():
        for read in reads:
            await parser.parse(read)

    parser = make(listener := FakeClient())
    asyncio.run(main())
    return listener


@settings(derandomize=True, deadline=None, max_examples=300)
@given(st.lists(frames(), max_size=12), st.lists(st.floats(0, 1), max_size=6))
def test_it_hears_the_same_however_the_reads_are_cut(sent, shares):
    wire = b"".join(sent)
    cuts = [0, *sorted(int(share * len(wire)) for share in shares), len(wire)]
    ours = parsed(
        lambda client: BatchingParser(client, "g"), [wire[a:b] for a, b in pairwise(cuts)]
    )
    assert ours.heard == parsed(Parser, [wire]).heard


def test_snapshots_that_arrive_together_are_one_call():
    wire = b"MSG gridtrim.g.scada.A 1 2\r\n{}\r\n" * 50
    ours = parsed(lambda client: BatchingParser(client, "g"), [wire])
    assert (ours.calls, len(ours.heard)) == (1, 50)
