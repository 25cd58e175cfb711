"""Parse the snapshots that arrive together as one batch, which the client treats as one message.

A scan is thousands of small messages, and nats-py spends more on each than decoding it takes. Its
public interface was measured on scans of 9,237 messages, with and without JetStream. The intake
then took 2.4 to 2.7 times the CPU time, and 1.5 to 1.7 times with a callback that only collects
messages into batches. So we extend its private parser, and `pyproject.toml` pins its minor version.
Other messages, and incomplete ones, are parsed as usual.
"""

import re

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.protocol.parser import AWAITING_MSG_PAYLOAD, Parser

from gridtrim.service.messaging import subjects

_END = b"\r\n"


class MessageBatch(bytes):
    """Several messages. Its bytes are their payloads, which count towards the queue's limit."""

    payloads: list[bytes]
    replies: list[bytes]


class BatchingParser(Parser):
    """The client's parser, with a fast path for one grid's snapshots."""

    def __init__(self, client: Client, grid: str) -> None:
        super().__init__(client)
        self._subject = subjects.all_scada(grid).encode()
        line = rb"MSG %b[^ ]+ (\d+) (?:([^ \r]+) )?(\d+)\r\n" % re.escape(self._subject[:-1])
        self._match = re.compile(line).match
        self.batch_size = 1  # messages lost if the client drops the present one

    async def parse(self, data: bytes = b"") -> None:
        at = 0
        while at < len(data):
            if self.state == AWAITING_MSG_PAYLOAD:
                end = at + self.needed + len(_END) - len(self.buf)
            elif not self.buf and (end := await self._pass_batch(data, at)) > at:
                at = end
                continue
            else:
                end = data.find(b"\n", at) + 1 or len(data)
            await super().parse(data[at:end])
            at = end

    async def _pass_batch(self, data: bytes, at: int) -> int:
        """Pass on the whole snapshot messages that start at `at`. Returns where they end."""
        payloads, replies, sid, last = [], [], b"", len(data) - len(_END)
        while line := self._match(data, at):
            (own, reply, size), start = line.groups(b""), line.end()
            if (end := start + int(size)) > last or (sid and own != sid):
                break
            payloads.append(data[start:end])
            replies.append(reply)
            at, sid = end + len(_END), own
        if payloads:
            batch = MessageBatch(b"".join(payloads))
            batch.payloads, batch.replies, self.batch_size = payloads, replies, len(payloads)
            try:
                await self.nc._process_msg(int(sid), self._subject, replies[-1], batch, None)
            finally:
                self.batch_size = 1
        return at


def install_batching_parser(client: Client, grid: str) -> BatchingParser:
    parser = client._ps = BatchingParser(client, grid)
    return parser


def unbatch(message: Msg) -> tuple[list[bytes], list[bytes]]:
    """The payloads and the reply subjects of a batch, or of a single message."""
    if isinstance(batch := message.data, MessageBatch):
        return batch.payloads, batch.replies
    return [message.data], [message.reply.encode()]
