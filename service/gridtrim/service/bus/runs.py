"""Hand the client each run of snapshots that arrived together as one message.

A scan is thousands of small messages. The client spends more on each, in its parser and its queue,
than decoding it takes. Whatever is not such a run, or is not yet whole, it parses as usual.
"""

import re

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.protocol.parser import AWAITING_MSG_PAYLOAD, Parser

from gridtrim.service.bus import subjects

_END = b"\r\n"


class Run(bytes):
    """Its bytes are the payloads end to end, which count towards the queue's limit."""

    payloads: list[bytes]
    replies: list[bytes]


class RunParser(Parser):
    def __init__(self, client: Client, grid: str) -> None:
        super().__init__(client)
        self._subject = subjects.all_scada(grid).encode()
        line = rb"MSG %b[^ ]+ (\d+) (?:([^ \r]+) )?(\d+)\r\n" % re.escape(self._subject[:-1])
        self._match = re.compile(line).match
        self.in_hand = 1  # the messages that the client would lose if it dropped the present one

    async def parse(self, data: bytes = b"") -> None:
        at = 0
        while at < len(data):
            if self.state == AWAITING_MSG_PAYLOAD:
                end = at + self.needed + len(_END) - len(self.buf)
            elif not self.buf and (end := await self._pass_run(data, at)) > at:
                at = end
                continue
            else:
                end = data.find(b"\n", at) + 1 or len(data)
            await super().parse(data[at:end])
            at = end

    async def _pass_run(self, data: bytes, at: int) -> int:
        """Gives where the run ends."""
        payloads, replies, sid, last = [], [], b"", len(data) - len(_END)
        while line := self._match(data, at):
            (own, reply, size), start = line.groups(b""), line.end()
            if (end := start + int(size)) > last or (sid and own != sid):
                break
            payloads.append(data[start:end])
            replies.append(reply)
            at, sid = end + len(_END), own
        if payloads:
            run = Run(b"".join(payloads))
            run.payloads, run.replies, self.in_hand = payloads, replies, len(payloads)
            try:
                await self.nc._process_msg(int(sid), self._subject, replies[-1], run, None)
            finally:
                self.in_hand = 1
        return at


def parse_in_runs(client: Client, grid: str) -> RunParser:
    parser = client._ps = RunParser(client, grid)
    return parser


def messages_in(message: Msg) -> tuple[list[bytes], list[bytes]]:
    """Their payloads, and their reply subjects."""
    if isinstance(run := message.data, Run):
        return run.payloads, run.replies
    return [message.data], [message.reply.encode()]
