"""Make readers wait for the frames, and for each other."""

import asyncio
from string import digits
from weakref import WeakValueDictionary

from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Message, Receive, Scope, Send

from gridtrim.service.live.priority import FramePriority
from gridtrim.service.live.service import Service

MAX_WAITING = 512  # for one route. A client that has hung up still has its place
_BUSY = {"detail": "too many requests wait for this route"}


class _RouteQueue(asyncio.Lock):
    """The turn at one route, and the count of the requests that have it or wait for it."""

    requests = 0


class ReadQueue:
    """Middleware that answers each route's reads one at a time, between the frames.

    So a slow route never holds up a quick one, such as Prometheus's.
    """

    def __init__(self, app: ASGIApp, service: Service) -> None:
        self._app, self._service = app, service
        self._priority: FramePriority = service.serving.priority
        self._queues: WeakValueDictionary[str, _RouteQueue] = WeakValueDictionary()

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        if scope["method"] != "GET":
            return await self._app(scope, receive, send)
        if not self._service.is_active:  # it relays, and that wait must hold up no other read
            await self._priority.give_way()
            return await self._app(scope, receive, send)
        queue = self._queues.setdefault(scope["path"].rstrip(digits), _RouteQueue())
        if queue.requests >= MAX_WAITING:
            return await JSONResponse(_BUSY, 503, {"Retry-After": "1"})(scope, receive, send)
        answer: list[Message] = []

        async def keep(message: Message) -> None:
            answer.append(message)

        queue.requests += 1
        try:
            async with queue:
                await self._priority.give_way()
                await self._app(scope, receive, keep)
        finally:
            queue.requests -= 1
            for message in answer:  # after its turn, since a client may be slow to take them
                await send(message)
        return None
