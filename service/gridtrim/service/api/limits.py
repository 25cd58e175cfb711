"""Refuse a client that asks too often, and a body that is too large, before any work is done."""

import io
import math
import time
from collections.abc import Callable

from fastapi import HTTPException, Request
from fastapi.responses import JSONResponse
from starlette.datastructures import Headers
from starlette.requests import ClientDisconnect
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridtrim.schemas.settings import HttpSettings
from gridtrim.service.monitoring.metrics import ServingMetrics

OPERATIONS_PER_S = 100.0  # a script may set every override at once
BURST_S = 4.0  # a client may save up this many seconds of its rate
MAX_CLIENTS = 10_000  # beyond these, the one heard from longest ago is forgotten
MAX_BODY_BYTES = 64 * 2**10  # of anything but snapshots, which have their own limit
MAX_HELD_BYTES = 96 * 2**20  # of all the larger posts of snapshots that are being read or taken in


class RateLimiter:
    """A token bucket for each client."""

    def __init__(self, per_s: float, clock: Callable[[], float] = time.monotonic) -> None:
        self.per_s, self._clock, self._capacity = per_s, clock, max(per_s * BURST_S, 1.0)
        self._left: dict[str, tuple[float, float]] = {}

    def wait_s(self, client: str) -> float:
        """The seconds that the client must wait. If that is 0, this request is counted."""
        now = self._clock()
        left, then = self._left.pop(client, (self._capacity, now))
        left = min(left + (now - then) * self.per_s, self._capacity)
        self._left[client] = left - (left >= 1), now
        if len(self._left) > MAX_CLIENTS:
            del self._left[next(iter(self._left))]
        return max(1 - left, 0) / self.per_s


class RequestLimits:
    """Middleware with a rate limiter each for reads, snapshots and operations."""

    def __init__(self, app: ASGIApp, settings: HttpSettings, metrics: ServingMetrics) -> None:
        self._app, self._metrics = app, metrics
        self._reads, self._posts = map(
            RateLimiter, (settings.max_reads_per_s, settings.max_posts_per_s)
        )
        self._operations, self._held_bytes = RateLimiter(OPERATIONS_PER_S), 0

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["type"] != "http" or not scope["path"].startswith("/v1/"):
            return await self._app(scope, receive, send)
        is_post = scope["path"] == "/v1/snapshots"
        writes = self._posts if is_post else self._operations
        limiter = self._reads if scope["method"] == "GET" else writes
        # A relayed request has no client, and was counted by the process that relayed it.
        if (client := scope.get("client")) and (wait := limiter.wait_s(client[0])):
            self._metrics.throttled.inc()
            detail = f"this address sends over {limiter.per_s:g} such requests a second"
            refusal = JSONResponse({"detail": detail}, 429, {"Retry-After": str(math.ceil(wait))})
            return await refusal(scope, receive, send)
        if is_post:
            return await self._post(scope, receive, send)
        return await self._app(scope, _bounded(receive), send)

    async def _post(self, scope: Scope, receive: Receive, send: Send) -> None:
        """A large body counts as it arrives, and in full from its start if its length is known."""
        declared, size, held = int(Headers(scope=scope).get("content-length", 0)), 0, 0

        async def counting() -> Message:
            nonlocal size, held
            message = await receive()
            if (size := size + len(message.get("body", b""))) > MAX_BODY_BYTES:
                if self._held_bytes + (more := max(size, declared) - held) > MAX_HELD_BYTES:
                    cause = "other large posts are being taken in; send it again"
                    raise HTTPException(503, cause, {"Retry-After": "1"})
                self._held_bytes, held = self._held_bytes + more, held + more
            return message

        try:
            await self._app(scope, counting, send)
        finally:
            self._held_bytes -= held


def _bounded(receive: Receive) -> Receive:
    size = 0

    async def counting() -> Message:
        nonlocal size
        message = await receive()
        if (size := size + len(message.get("body", b""))) > MAX_BODY_BYTES:
            raise HTTPException(413, f"the body is over {MAX_BODY_BYTES >> 10} KiB")
        return message

    return counting


async def read_body(request: Request, limit: int) -> bytes | None:
    """None as soon as the body is known to be over the limit. One that breaks off is empty."""
    if int(request.headers.get("content-length", 0)) > limit:
        return None
    body = io.BytesIO()  # which gives its bytes without a copy
    try:
        async for chunk in request.stream():
            body.write(chunk)
            if body.tell() > limit:
                return None
    except ClientDisconnect:
        return b""
    return body.getvalue()
