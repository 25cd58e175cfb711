"""The listening socket, and the HTTP server on it."""

import asyncio
import ipaddress
import socket
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from gridtrim.schemas.errors import InputError

GRACE_S = 3  # for requests in flight at shutdown; well within a container's usual 10 s


def bind(host: str, port: int, beyond_loopback: bool) -> socket.socket:
    """Connections are refused until it is served, so nothing piles up during the start."""
    try:
        found = socket.getaddrinfo(host.strip("[]"), port, type=socket.SOCK_STREAM)
    except (OSError, UnicodeError) as error:
        raise InputError(f"{host!r} is no address of this machine", "--host") from error
    family, kind, protocol, _, address = min(found, key=lambda entry: entry[0] != socket.AF_INET)
    if not beyond_loopback and not ipaddress.ip_address(address[0]).is_loopback:
        remedy = "set GRIDTRIM_TOKEN, or pass --insecure"
        raise InputError(f"anyone who reaches {host} could read and feed; {remedy}", "--host")
    listener = socket.socket(family, kind, protocol)
    listener.setsockopt(socket.SOL_SOCKET, socket.SO_REUSEADDR, 1)
    try:
        listener.bind(address)
    except OSError as error:
        listener.close()
        cause = f"cannot listen on {host}, port {port}: {error.strerror}"
        raise InputError(f"{cause}; choose another --host or --port") from error
    return listener


def url_of(listener: socket.socket) -> str:
    host, port = listener.getsockname()[:2]
    return f"http://[{host}]:{port}" if ":" in host else f"http://{host}:{port}"


class _Server(uvicorn.Server):
    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """Its own handler raises the signal again, before the rest of the service has stopped."""
        yield


@asynccontextmanager
async def serving(app: FastAPI, listener: socket.socket) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app, lifespan="off", log_config=None, access_log=False, timeout_graceful_shutdown=GRACE_S
    )
    server = _Server(config)
    listener.listen()
    task = asyncio.create_task(server.serve([listener]))
    try:
        yield
    finally:
        server.should_exit = True
        await task
