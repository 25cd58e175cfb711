"""Reassemble the results that another process publishes."""

import asyncio
from typing import Any

import orjson
from nats.aio.msg import Msg

from gridtrim.schemas.results import Announcement, Heading
from gridtrim.service.live.serving import ServingState
from gridtrim.service.messaging import subjects
from gridtrim.service.messaging.link import NatsLink
from gridtrim.service.results.frame_result import ServedResult
from gridtrim.service.results.json_text import TABLES, dumps
from gridtrim.service.results.rows import Row

UNFINISHED = 4  # results whose parts may be on their way at one time


class ReceivedResult(ServedResult):
    """A result's summary and the chunks of its state, as they arrive over NATS."""

    def __init__(self) -> None:
        super().__init__({})
        self.summary: Row = {}
        self.chunks: dict[int, list[bytes]] = {}
        self.count = -1

    def findings(self) -> Row:
        return self.summary

    def pieces(self) -> list[list[bytes]]:
        ordered = [self.chunks[number] for number in sorted(self.chunks)]
        return [list(filter(None, table)) for table in zip(*ordered, strict=True)]


def _summary(payload: bytes) -> Row:
    Announcement.model_validate_json(payload)
    return dict(orjson.loads(payload))


def _chunk(payload: bytes) -> tuple[Row, list[bytes]]:
    document: dict[str, Any] = orjson.loads(payload)
    return document, [dumps(list(document.pop(table)))[1:-1] for table in TABLES]


class ResultSubscriber:
    """The results that have partly arrived. Each is served once it is complete."""

    def __init__(self, serving: ServingState) -> None:
        self._serving = serving
        self._unfinished: dict[tuple[int, int], ReceivedResult] = {}

    def listen_on(self, link: NatsLink) -> None:
        link.listen(subjects.estimate(link.grid), self._on_summary)
        link.listen(subjects.state(link.grid), self._on_chunk)

    async def _on_summary(self, message: Msg) -> None:
        arrival = self._serving.pauses.arrival()
        summary = await asyncio.to_thread(_summary, message.data)
        result = self._result_for(summary, arrival)
        result.heading = {key: summary.pop(key) for key in Heading.model_fields}
        result.summary = summary
        self._finish(result)

    async def _on_chunk(self, message: Msg) -> None:
        arrival = self._serving.pauses.arrival()
        heading, tables = await asyncio.to_thread(_chunk, message.data)
        result = self._result_for(heading, arrival)
        result.chunks[int(heading["chunk"])], result.count = tables, heading["chunks"]
        self._finish(result)

    def _result_for(self, heading: Row, arrival: float) -> ReceivedResult:
        result = self._unfinished.setdefault((heading["epoch"], heading["seq"]), ReceivedResult())
        result.made_at = min(result.made_at, arrival)
        if len(self._unfinished) > UNFINISHED:
            del self._unfinished[next(iter(self._unfinished))]
        return result

    def _finish(self, result: ReceivedResult) -> None:
        if result.heading and len(result.chunks) == result.count:
            self._unfinished.pop(result.order, None)
            self._serving.replace_if_newer(result)
