"""Run a link's adapter for ever: on each host in turn, with back-off, and not while silent."""

import asyncio
import logging
import random
from collections.abc import Callable
from itertools import cycle

from gridtrim.service.clock import uptime_s
from gridtrim.service.gateways.config import Endpoint
from gridtrim.service.gateways.link import Link
from gridtrim.service.monitoring.logs import log
from gridtrim.service.tasks import CLEANUP_S, cancel_until_done

FIRST_PAUSE_S, LONGEST_PAUSE_S = 0.5, 30.0
STEADY_S = 10.0  # a link that lasts this long starts the back-off afresh
CHECK_S = 0.25


class Reconnector:
    """A link, its running adapter, and why that last ended."""

    def __init__(self, link: Link, has_room: Callable[[], bool] = lambda: True) -> None:
        self.link, self._has_room = link, has_room
        self.failure = "no answer yet"
        self._session: asyncio.Future[None] | None = None
        self._cause, self._cancel_again_at = "", 0.0

    async def run(self) -> None:
        endpoints = self.link.plan.endpoints or [Endpoint("", 0)]
        pause, logged = FIRST_PAUSE_S, set[str]()
        for attempt, endpoint in enumerate(cycle(endpoints), 1):
            while not self._has_room():
                await asyncio.sleep(CHECK_S)
            began, losses = uptime_s(), self.link.losses
            cause = await self._connect(endpoint)
            self.failure = f"{endpoint}: {cause}" if endpoint.host else cause
            if self.link.losses > losses and uptime_s() - began > STEADY_S:
                pause, logged = FIRST_PAUSE_S, set()
            if self.link.losses > losses or (self.failure not in logged and len(logged) < 10):
                logged.add(self.failure)
                self._log(logging.WARNING, "link_down", f"{self.failure}; trying again")
            if attempt % len(endpoints) == 0:
                await asyncio.sleep(pause * random.uniform(0.75, 1))
                pause = min(2 * pause, LONGEST_PAUSE_S)

    def check(self) -> None:
        """End a session that is silent, or whose status changes would find no room."""
        if self._session is None or (self._cause and uptime_s() < self._cancel_again_at):
            return
        if self.link.patience_s() <= 0:
            self._cause = f"no answer for {self.link.plan.settings.timeout_s:g} s"
        elif not self._has_room():
            self._cause = "closed until NATS has taken the queued status changes"
        if self._cause:
            self._cancel_again_at = uptime_s() + CLEANUP_S
            self._session.cancel()
            self.link.close()

    async def _connect(self, endpoint: Endpoint) -> str:
        """One session. Returns why it ended."""
        link, self._cause, was_up = self.link, "", False
        link.open(endpoint)
        self._session = session = asyncio.ensure_future(self._read())
        try:
            while not session.done():
                await asyncio.wait([session], timeout=CHECK_S)
                if link.is_up and not was_up:
                    was_up = True
                    self._log(
                        logging.INFO, "link_up", f"connected {endpoint if endpoint.host else ''}"
                    )
                self.check()
        finally:
            self._session = None
            await cancel_until_done(session)
            link.close()  # only now, since the adapter may report until it has ended
        error = None if session.cancelled() else session.exception()
        return self._cause or _describe(error)

    async def _read(self) -> None:
        await self.link.plan.adapter(self.link)

    def _log(self, level: int, event: str, message: str) -> None:
        log(level, event, f"{self.link.name}: {message.strip()}", connection=self.link.name)


def _describe(error: BaseException | None) -> str:
    if isinstance(error, BaseExceptionGroup):
        return _describe(error.exceptions[0])
    if isinstance(error, ConnectionRefusedError):
        return "the connection was refused"
    if isinstance(error, TimeoutError):
        return "no answer"
    if error is None or isinstance(error, OSError):
        return str(error or "") or "the connection was closed"
    return f"{type(error).__name__}: {error}"
