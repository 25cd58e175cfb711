"""Serve the dashboard's files. They hold no data, and so need no token."""

from fastapi import APIRouter, HTTPException, Response

from gridtrim.service.dashboard import STATIC

_MEDIA = {".html": "text/html", ".css": "text/css", ".js": "text/javascript"}
_FILES = {path.name: path for path in STATIC.iterdir() if path.suffix in _MEDIA}
_HEADERS = {
    "Content-Security-Policy": "default-src 'self'; img-src data:; form-action 'none'",
    "X-Content-Type-Options": "nosniff",
    "Cache-Control": "no-cache",
}

router = APIRouter(include_in_schema=False)


@router.get("/")
def index() -> Response:
    return static("index.html")


@router.get("/static/{name}")
def static(name: str) -> Response:
    if name not in _FILES:
        raise HTTPException(404, "Not Found")
    return Response(_FILES[name].read_bytes(), 200, _HEADERS, _MEDIA[_FILES[name].suffix])
