"""Relay HTTP requests over NATS, for the routes that only the active estimator can answer.

No token is sent over NATS: a request is signed with its caller's token instead.
"""

import asyncio
import base64
import time
from contextlib import suppress

from fastapi import HTTPException, Request, Response
from nats.aio.msg import Msg
from pydantic import BaseModel
from starlette.types import ASGIApp, Message, Scope

from gridtrim.service.api.access import RELAYED, SignedRequest, given_token, signature
from gridtrim.service.api.dependencies import unavailable
from gridtrim.service.api.limits import read_body
from gridtrim.service.live.service import Service
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.connection import NATS_ERRORS
from gridtrim.service.messaging.link import NatsLink

TAKEN_S, ANSWER_S = 2.0, 120.0  # the waits for an acknowledgement, and for the response
FRESH_S = 300.0  # a signature expires after this; clocks differ by far less
MAX_TASKS = 64
_RELAYED_HEADERS = ("accept-encoding", "content-type", "if-none-match")
_TOO_LARGE = "this is more than a replica can pass on; send it to an estimator"
_NO_ESTIMATOR = "no active estimator answers on NATS"


class _RelayedRequest(BaseModel):
    """An HTTP request as it is sent over NATS."""

    method: str
    path: str
    query: str
    headers: dict[str, str]
    body: str  # base 64
    time: float


class _ResponseHead(BaseModel):
    """A response's status, headers and size. Its body follows in further messages."""

    status: int
    headers: dict[str, str]
    size: int


async def relay(link: NatsLink, request: Request) -> Response:
    """Send a request to the active estimator, and return its response."""
    client = link.client
    if (body := await read_body(request, client.max_payload)) is None:
        raise HTTPException(413, _TOO_LARGE)
    relayed = _RelayedRequest(
        method=request.method,
        path=request.scope["path"],
        query=request.scope["query_string"].decode("latin-1"),
        headers={key: request.headers[key] for key in _RELAYED_HEADERS if key in request.headers},
        body=base64.b64encode(body).decode(),
        time=time.time(),
    )
    text = relayed.model_dump_json().encode()
    payload = signature(given_token(request), text) + b" " + text
    if len(payload) > client.max_payload:
        raise HTTPException(413, _TOO_LARGE)
    with suppress(*NATS_ERRORS):
        if client.is_connected:
            return await _send(link, payload)
    raise unavailable(_NO_ESTIMATOR)


async def _send(link: NatsLink, payload: bytes) -> Response:
    client = link.client
    inbox = await client.subscribe(client.new_inbox(), pending_bytes_limit=2**30)
    try:
        await client.publish(subjects.api(link.grid), payload, inbox.subject)
        if not (await inbox.next_msg(TAKEN_S)).data:  # the server says that nobody listens
            raise TimeoutError
        head = _ResponseHead.model_validate_json((await inbox.next_msg(ANSWER_S)).data)
        body = bytearray()
        while len(body) < head.size:
            body += (await inbox.next_msg(TAKEN_S)).data
        return Response(bytes(body), head.status, head.headers)
    finally:
        with suppress(*NATS_ERRORS):
            await inbox.unsubscribe()


class RelayResponder:
    """The active estimator's side: it runs relayed requests through its own HTTP application."""

    def __init__(self, link: NatsLink, service: Service, app: ASGIApp) -> None:
        self._link, self._service, self._app = link, service, app
        self._answering: set[asyncio.Task[None]] = set()

    async def take(self, message: Msg) -> None:
        if not (self._service.is_active and message.reply) or len(self._answering) >= MAX_TASKS:
            return
        proof, _, text = message.data.partition(b" ")
        relayed = _RelayedRequest.model_validate_json(text)
        if abs(time.time() - relayed.time) > FRESH_S:
            proof = b""
        await message.respond(b"taken")
        task = asyncio.create_task(self._answer(relayed, SignedRequest(text, proof), message.reply))
        self._answering.add(task)
        task.add_done_callback(self._answering.discard)

    async def _answer(self, relayed: _RelayedRequest, signed: SignedRequest, inbox: str) -> None:
        client, start, body = self._link.client, dict[str, object](), bytearray()
        unread = [{"type": "http.request", "body": base64.b64decode(relayed.body)}]

        async def receive() -> Message:
            return unread.pop() if unread else await asyncio.get_running_loop().create_future()

        async def send(message: Message) -> None:
            body.extend(message.get("body", b""))
            if message["type"] == "http.response.start":
                headers = {k.decode(): v.decode("latin-1") for k, v in message["headers"]}
                start.update(status=message["status"], headers=headers)

        try:
            await self._app(_scope(relayed, signed), receive, send)
            head = _ResponseHead.model_validate(start | {"size": len(body)})
            await client.publish(inbox, head.model_dump_json().encode())
            for at in range(0, len(body), client.max_payload):
                await client.publish(inbox, bytes(body[at : at + client.max_payload]))
        except Exception as error:
            await self._link.report_error(error)


def _scope(relayed: _RelayedRequest, signed: SignedRequest) -> Scope:
    headers = [(k.encode(), v.encode("latin-1")) for k, v in relayed.headers.items()]
    return {
        "type": "http",
        "method": relayed.method,
        "path": relayed.path,
        "query_string": relayed.query.encode("latin-1"),
        "headers": headers,
        RELAYED: signed,
    }
