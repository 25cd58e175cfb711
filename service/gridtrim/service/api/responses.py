"""Responses with an ETag, and with gzip that is computed once for each result."""

import json
import re
import struct
from collections.abc import Callable, Iterable
from typing import Any, TypeVar

from fastapi import Request, Response
from isal import isal_zlib as zlib  # many times faster than the standard library's

from gridtrim.service.live.serving import ServingState
from gridtrim.service.results.frame_result import ServedResult
from gridtrim.service.results.json_text import dumps, merge_objects
from gridtrim.service.results.rows import Row

S = TypeVar("S", bound=ServedResult)

# A result is mostly digits, which the slower levels hardly shrink further.
GZIP_LEVEL, GZIP_WINDOW = 1, 16 + zlib.MAX_WBITS
JSON = "application/json"
_CACHING = {"Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
_GZIP = re.compile(r"\s*gzip\s*(;\s*q=(1|0\.\d*[1-9])[\d.]*\s*)?", re.IGNORECASE)


def json_response(body: bytes, status: int = 200) -> Response:
    return Response(body, status, {"Cache-Control": "no-cache"}, JSON)


def plain_json(document: object, status: int) -> Response:
    """In ASCII, since it may quote a caller's text, which need not be valid Unicode."""
    return json_response(json.dumps(document).encode(), status)


def not_modified(request: Request, result: ServedResult) -> Response | None:
    """A 304, if the client already has this result."""
    headers = _headers(request, result, "")
    return Response(None, 304, headers) if _client_has(request, headers) else None


def frame_response(
    request: Request, result: S, part: Callable[[S], bytes], media: str = JSON
) -> Response:
    """Send a part that is the same for as long as its result is the latest."""
    if answer := not_modified(request, result):
        return answer
    headers = _headers(request, result, "")
    if not _takes_gzip(request):
        return Response(part(result), 200, headers, media)
    body = result.cached((_gzip, part), lambda: _gzip(part(result)))
    return Response(body, 200, headers | {"Content-Encoding": "gzip"}, media)


def static_response(request: Request, body: bytes, tag: str) -> Response:
    """Send a document that stays the same over many frames."""
    headers = {"ETag": f'W/"{tag}"', **_CACHING}
    if _client_has(request, headers):
        return Response(None, 304, headers)
    if _takes_gzip(request):
        body, headers["Content-Encoding"] = _gzip(body), "gzip"
    return Response(body, 200, headers, JSON)


def _heading(result: ServedResult, serving: ServingState) -> dict[str, object]:
    age = result.age_s()
    return result.heading | {
        "age_s": round(age, 3),
        "stale": age > serving.stale_s,
        "stale_after_s": serving.stale_s,
        "lag_s": serving.lag_s(result),
        "lagging": serving.is_lagging(result),
    }


def with_table(head: bytes, key: str, steps: Iterable[list[Row]]) -> Response:
    """Send a JSON object with one more member: a table, which is serialised as it is built."""
    table = b",".join(dumps(rows)[1:-1] for rows in steps)
    return json_response(b'%b,"%b":[%b]}' % (head[:-1], key.encode(), table))


def view_of(result: ServedResult, serving: ServingState, members: dict[str, Any]) -> Response:
    """Send a view that is made for one request, and so is neither cached nor compressed."""
    return json_response(dumps(_heading(result, serving) | members))


def view_response(
    request: Request, result: S, part: Callable[[S], bytes], serving: ServingState
) -> Response:
    """Send a part with a heading that gives its age. Only the heading is compressed each time."""
    now = _heading(result, serving)
    headers = _headers(request, result, "-stale" if now["stale"] else "")
    if _client_has(request, headers):
        return Response(None, 304, headers)
    if not _takes_gzip(request):
        return Response(merge_objects(dumps(now), part(result)), 200, headers, JSON)
    start, crc, size = result.cached((_gzip_start, part), lambda: _gzip_start(part(result)))
    body = start + _gzip_end(b"," + dumps(now)[1:], crc, size)
    return Response(body, 200, headers | {"Content-Encoding": "gzip"}, JSON)


def _headers(request: Request, result: ServedResult, suffix: str) -> dict[str, str]:
    """The tag is weak, as it covers both encodings and every age."""
    epoch, seq = result.order
    headers = {
        "ETag": f'W/"{epoch}-{seq}{suffix}"',
        **_CACHING,
        "Gridtrim-Age-S": f"{result.age_s():.3f}",
    }
    if (lag := request.app.state.serving.lag_s(result)) is not None:
        headers["Gridtrim-Lag-S"] = f"{lag:.3f}"
    return headers


def _client_has(request: Request, headers: dict[str, str]) -> bool:
    tags = ",".join(request.headers.getlist("if-none-match")).split(",")
    return any(tag.strip().removeprefix("W/") in ("*", headers["ETag"][2:]) for tag in tags)


def _takes_gzip(request: Request) -> bool:
    return any(map(_GZIP.fullmatch, request.headers.get("accept-encoding", "").split(",")))


def _gzip(body: bytes) -> bytes:
    return zlib.compress(body, GZIP_LEVEL, GZIP_WINDOW)


def _gzip_start(document: bytes) -> tuple[bytes, int, int]:
    """The gzip stream of a JSON object without its closing brace, and that text's CRC and size."""
    text, packer = memoryview(document)[:-1], zlib.compressobj(GZIP_LEVEL, wbits=GZIP_WINDOW)
    return packer.compress(text) + packer.flush(zlib.Z_FULL_FLUSH), zlib.crc32(text), len(text)


def _gzip_end(rest: bytes, crc: int, size: int) -> bytes:
    """The bytes that end such a stream with the rest of the text."""
    trailer = struct.pack("<II", zlib.crc32(rest, crc), size + len(rest))  # RFC 1952
    return zlib.compress(rest, GZIP_LEVEL, -zlib.MAX_WBITS) + trailer
