"""HTTP over the bus, for the routes that only the active estimator can answer.

No token goes on the bus: a request is signed with its caller's token instead.
"""

import asyncio
import base64
import time
from contextlib import suppress

from fastapi import HTTPException, Request, Response
from nats.aio.msg import Msg
from pydantic import BaseModel
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Scope

from gridtrim.service.api.access import RELAYED, Signed, given_token, signature
from gridtrim.service.bus import subjects
from gridtrim.service.bus.connection import BUS_ERRORS
from gridtrim.service.bus.link import Link
from gridtrim.service.live.service import Service

TAKEN_S, ANSWER_S = 2.0, 120.0  # until an estimator says that it will answer, and until it has
FRESH_S = 300.0  # a signed request cannot be played again after this; clocks differ by far less
AT_ONCE = 64
_PASSED_ON = ("accept-encoding", "content-type", "if-none-match")
_TOO_LARGE = "this is more than a replica can pass on; send it to an estimator"
_NO_ESTIMATOR = "no active estimator answers on the bus"


class _Question(BaseModel):
    method: str
    path: str
    query: str
    headers: dict[str, str]
    body: str  # base 64
    time: float


class _Head(BaseModel):
    status: int
    headers: dict[str, str]
    size: int


class Relay:
    def __init__(self, link: Link) -> None:
        self._link = link

    async def __call__(self, request: Request) -> Response:
        client = self._link.client
        question = _Question(
            method=request.method,
            path=request.scope["path"],
            query=request.scope["query_string"].decode("latin-1"),
            headers={key: request.headers[key] for key in _PASSED_ON if key in request.headers},
            body=base64.b64encode(await _body(request, client.max_payload)).decode(),
            time=time.time(),
        )
        text = question.model_dump_json().encode()
        payload = signature(given_token(request), text) + b" " + text
        if len(payload) > client.max_payload:
            raise HTTPException(413, _TOO_LARGE)
        try:
            if client.is_connected:
                return await self._ask(payload)
        except BUS_ERRORS:
            pass
        raise HTTPException(503, _NO_ESTIMATOR, {"Retry-After": "1"})

    async def _ask(self, payload: bytes) -> Response:
        client = self._link.client
        inbox = await client.subscribe(client.new_inbox(), pending_bytes_limit=2**30)
        try:
            await client.publish(subjects.api(self._link.grid), payload, inbox.subject)
            if not (await inbox.next_msg(TAKEN_S)).data:  # the server says that nobody listens
                raise TimeoutError
            head = _Head.model_validate_json((await inbox.next_msg(ANSWER_S)).data)
            body = bytearray()
            while len(body) < head.size:
                body += (await inbox.next_msg(TAKEN_S)).data
            return Response(bytes(body), head.status, head.headers)
        finally:
            with suppress(*BUS_ERRORS):
                await inbox.unsubscribe()


async def _body(request: Request, limit: int) -> bytes:
    body = b""
    with suppress(ClientDisconnect):
        async for chunk in request.stream():
            if len(body := body + chunk) > limit:
                raise HTTPException(413, _TOO_LARGE)
    return body


class Responder:
    def __init__(self, link: Link, service: Service, app: ASGIApp) -> None:
        self._link, self._service, self._app = link, service, app
        self._answering: set[asyncio.Task[None]] = set()

    async def take(self, message: Msg) -> None:
        if not (self._service.is_active and message.reply) or len(self._answering) >= AT_ONCE:
            return
        proof, _, text = message.data.partition(b" ")
        question = _Question.model_validate_json(text)
        if abs(time.time() - question.time) > FRESH_S:
            proof = b""
        await message.respond(b"taken")
        task = asyncio.create_task(self._answer(question, Signed(text, proof), message.reply))
        self._answering.add(task)
        task.add_done_callback(self._answering.discard)

    async def _answer(self, question: _Question, signed: Signed, inbox: str) -> None:
        client, start, body = self._link.client, dict[str, object](), bytearray()
        unread = [{"type": "http.request", "body": base64.b64decode(question.body)}]

        async def receive() -> Message:
            return unread.pop() if unread else await asyncio.get_running_loop().create_future()

        async def send(message: Message) -> None:
            body.extend(message.get("body", b""))
            if message["type"] == "http.response.start":
                headers = {k.decode(): v.decode("latin-1") for k, v in message["headers"]}
                start.update(status=message["status"], headers=headers)

        try:
            await self._app(_scope(question, signed), receive, send)
            head = _Head.model_validate(start | {"size": len(body)})
            await client.publish(inbox, head.model_dump_json().encode())
            for at in range(0, len(body), client.max_payload):
                await client.publish(inbox, bytes(body[at : at + client.max_payload]))
        except Exception as error:
            await self._link.complain(error)


def _scope(question: _Question, signed: Signed) -> Scope:
    headers = [(k.encode(), v.encode("latin-1")) for k, v in question.headers.items()]
    return {
        "type": "http",
        "method": question.method,
        "path": question.path,
        "query_string": question.query.encode("latin-1"),
        "headers": headers,
        RELAYED: signed,
    }
