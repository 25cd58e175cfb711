"""Read a stream in order and without gaps, or raise.

The client's own ordered consumer does not serve: it starts again from the stream's beginning if it
is reset before its first message, and it does not report a stall.
"""

import asyncio
from collections.abc import Awaitable, Callable, Sequence
from contextlib import suppress

from nats.aio.client import Client
from nats.aio.msg import Msg
from nats.js import JetStreamContext
from nats.js.api import AckPolicy, ConsumerConfig, DeliverPolicy, Header, StreamInfo
from nats.js.errors import NotFoundError

from gridtrim.schemas.errors import GridtrimError
from gridtrim.service.messaging.batching import unbatch
from gridtrim.service.messaging.connection import NATS_ERRORS
from gridtrim.service.messaging.link import PENDING_LIMITS

HEARTBEAT_S = 0.5
SILENCE_S = 4 * HEARTBEAT_S
ABANDONED_S = 5.0  # after which the server forgets a consumer that has no subscriber

# Takes messages, their positions, and when the server stored the last of them, in microseconds.
# Returns whether to go on.
Take = Callable[[list[bytes], Sequence[int], int], Awaitable[bool]]


def _numbers(reply: bytes) -> tuple[int, int, int]:
    """A message's position, its number among the delivered messages, and when it was stored."""
    tokens = reply.split(b".")  # newer servers may put a domain and an account first
    position, delivered, stored_ns = tokens[5:8] if len(tokens) == 9 else tokens[7:10]
    return int(position), int(delivered), int(stored_ns) // 1000


class _StreamReader:
    """One consumer's count of delivered messages, and whether it is still alive."""

    def __init__(self, client: Client, take: Take) -> None:
        self._client, self._take, self._delivered = client, take, 0
        self.is_alive, self.is_busy = True, False
        self.ended: asyncio.Future[Exception | None] = asyncio.get_running_loop().create_future()

    async def on_message(self, message: Msg) -> None:
        if self.ended.done():
            return
        self.is_alive = self.is_busy = True
        try:
            if message.reply.startswith("$JS.ACK."):
                goes_on = await self._take_all(*unbatch(message))
            else:
                goes_on = await self._control(message)
            if not goes_on:
                self.ended.set_result(None)
        except Exception as error:
            self.ended.set_result(error)
        finally:
            self.is_busy = False

    async def _take_all(self, payloads: list[bytes], replies: list[bytes]) -> bool:
        first, (last, delivered, stored_us) = _numbers(replies[0])[0], _numbers(replies[-1])
        self._delivered += len(payloads)
        self._expect(delivered)
        positions: Sequence[int] = range(first, last + 1)
        if len(positions) != len(payloads):  # some between them have left the stream
            positions = [_numbers(reply)[0] for reply in replies]
        return await self._take(payloads, positions, stored_us)

    async def _control(self, message: Msg) -> bool:
        """Handle a heartbeat or a flow-control request."""
        headers = message.headers or {}
        self._expect(int(headers.get(Header.LAST_CONSUMER, self._delivered)))
        if subject := message.reply or headers.get(Header.CONSUMER_STALLED):
            await self._client.publish(subject)
        return True

    def _expect(self, delivered: int) -> None:
        if delivered != self._delivered:
            raise GridtrimError("a message of the stream went astray; reading it again")


async def surviving_position(
    context: JetStreamContext, info: StreamInfo, position: int, read_until_us: int | None
) -> int:
    """The position from which to read on, in a stream that may have lost its last messages.

    After a power cut a server gives their positions to new messages. Those were stored after
    `read_until_us`, the time of the last message that was read.
    """

    async def is_new(position: int) -> bool:
        try:
            stored = (await context.get_msg(str(info.config.name), position)).time
        except NotFoundError:
            return False
        return bool(stored and read_until_us and round(stored.timestamp() * 1e6) > read_until_us)

    old, new = info.state.first_seq - 1, min(position, info.state.last_seq)
    if new <= max(old, 0) or not await is_new(new):
        return new
    while new - old > 1:
        middle = (old + new) // 2
        old, new = (old, middle) if await is_new(middle) else (middle, new)
    return old


async def read_stream(
    client: Client, context: JetStreamContext, stream: str, after: int, take: Take
) -> None:
    reader, inbox = _StreamReader(client, take), client.new_inbox()
    subscription = await client.subscribe(inbox, cb=reader.on_message, **PENDING_LIMITS)
    config = ConsumerConfig(
        deliver_subject=inbox,
        deliver_policy=DeliverPolicy.BY_START_SEQUENCE,
        opt_start_seq=after + 1,
        ack_policy=AckPolicy.NONE,
        flow_control=True,
        idle_heartbeat=HEARTBEAT_S,
        inactive_threshold=ABANDONED_S,
        mem_storage=True,
        num_replicas=1,
    )
    try:
        await context.add_consumer(stream, config)
        while not reader.ended.done():
            if not (reader.is_alive or reader.is_busy):
                raise GridtrimError("the stream has gone silent; reading it again")
            reader.is_alive = False
            await asyncio.wait([reader.ended], timeout=SILENCE_S)
    finally:
        with suppress(*NATS_ERRORS):
            await subscription.unsubscribe()
    if error := reader.ended.result():
        raise error
