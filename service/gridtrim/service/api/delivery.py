"""Send a part of a result cheaply: not at all to who has it, and compressed once for the rest."""

import json
import re
import struct
from collections.abc import Callable
from functools import cache
from typing import Any, TypeVar

from fastapi import Request, Response
from isal import isal_zlib as zlib  # many times as fast

from gridtrim.service.publication import Served, dumps, joined, once

S = TypeVar("S", bound=Served)
Part = Callable[[Any], bytes]

# A result is mostly digits, which the slower levels hardly shrink further.
GZIP_LEVEL, GZIP_WINDOW = 1, 16 + zlib.MAX_WBITS
JSON = "application/json"
_KEPT = {"Cache-Control": "no-cache", "Vary": "Accept-Encoding"}
_GZIP = re.compile(r"\s*gzip\s*(;\s*q=(1|0\.\d*[1-9])[\d.]*\s*)?", re.IGNORECASE)


def json_response(body: bytes, status: int = 200) -> Response:
    return Response(body, status, {"Cache-Control": "no-cache"}, JSON)


def plain_json(document: object, status: int) -> Response:
    """In ASCII, since it may quote a caller's text, which need not be valid Unicode."""
    return json_response(json.dumps(document).encode(), status)


def unchanged(request: Request, publication: Served) -> Response | None:
    headers = _headers(publication, "")
    return Response(None, 304, headers) if _is_held(request, headers) else None


def whole(
    request: Request, publication: S, part: Callable[[S], bytes], media: str = JSON
) -> Response:
    """A part whose bytes last as long as its frame."""
    if answer := unchanged(request, publication):
        return answer
    headers = _headers(publication, "")
    if not _takes_gzip(request):
        return Response(part(publication), 200, headers, media)
    return Response(_packed(part)(publication), 200, headers | {"Content-Encoding": "gzip"}, media)


def lasting(request: Request, body: bytes, tag: str) -> Response:
    """A document that outlasts many frames, and that a client fetches once."""
    headers = {"ETag": f'W/"{tag}"', **_KEPT}
    if _is_held(request, headers):
        return Response(None, 304, headers)
    if _takes_gzip(request):
        body, headers["Content-Encoding"] = zlib.compress(body, GZIP_LEVEL, GZIP_WINDOW), "gzip"
    return Response(body, 200, headers, JSON)


def heading(publication: Served, stale_s: float) -> dict[str, object]:
    age = publication.age_s()
    return publication.heading | {
        "age_s": round(age, 3),
        "stale": age > stale_s,
        "stale_after_s": stale_s,
    }


def aging(request: Request, publication: S, part: Callable[[S], bytes], stale_s: float) -> Response:
    """A part with a heading that tells its age. Only the heading is compressed per request."""
    now = heading(publication, stale_s)
    headers = _headers(publication, "-stale" if now["stale"] else "")
    if _is_held(request, headers):
        return Response(None, 304, headers)
    if not _takes_gzip(request):
        return Response(joined(dumps(now), part(publication)), 200, headers, JSON)
    start, finish = _left_open(part)(publication)
    body = start + finish(b"," + dumps(now)[1:])
    return Response(body, 200, headers | {"Content-Encoding": "gzip"}, JSON)


def _headers(publication: Served, suffix: str) -> dict[str, str]:
    """The tag is weak, as it covers both encodings and every age."""
    epoch, seq = publication.order
    return {
        "ETag": f'W/"{epoch}-{seq}{suffix}"',
        **_KEPT,
        "Gridtrim-Age-S": f"{publication.age_s():.3f}",
    }


def _is_held(request: Request, headers: dict[str, str]) -> bool:
    tags = ",".join(request.headers.getlist("if-none-match")).split(",")
    return any(tag.strip().removeprefix("W/") in ("*", headers["ETag"][2:]) for tag in tags)


def _takes_gzip(request: Request) -> bool:
    return any(map(_GZIP.fullmatch, request.headers.get("accept-encoding", "").split(",")))


@cache
def _packed(part: Part) -> Part:
    return once(lambda publication: zlib.compress(part(publication), GZIP_LEVEL, GZIP_WINDOW))


@cache
def _left_open(part: Part) -> Callable[[Served], tuple[bytes, Callable[[bytes], bytes]]]:
    """The gzip stream of a JSON object up to its closing brace, and a way to end that stream."""

    def begin(publication: Served) -> tuple[bytes, Callable[[bytes], bytes]]:
        text, packer = (
            memoryview(part(publication))[:-1],
            zlib.compressobj(GZIP_LEVEL, wbits=GZIP_WINDOW),
        )
        start = packer.compress(text) + packer.flush(zlib.Z_FULL_FLUSH)
        check, size = zlib.crc32(text), len(text)

        def finish(rest: bytes) -> bytes:
            trailer = struct.pack("<II", zlib.crc32(rest, check), size + len(rest))  # RFC 1952
            return zlib.compress(rest, GZIP_LEVEL, -zlib.MAX_WBITS) + trailer

        return start, finish

    return once(begin)
