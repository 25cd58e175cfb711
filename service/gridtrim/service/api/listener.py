"""The listening socket, and the HTTP server on it."""

import asyncio
import ipaddress
import socket
import ssl
from collections.abc import AsyncIterator, Iterator
from contextlib import asynccontextmanager, contextmanager

import uvicorn
from fastapi import FastAPI

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import HttpSettings
from gridtrim.service.api.access import has_token
from gridtrim.service.api.connections import ConnectionPool, connection_limit
from gridtrim.service.messaging.tls import load_certificate
from gridtrim.service.monitoring.metrics import ProcessMetrics
from gridtrim.service.tasks import cancel_until_done

WAITING_CONNECTIONS = 2048  # in the kernel's queue, where they take none of our files
GRACE_S = 3  # for requests in flight at shutdown; well within a container's usual 10 s


def _bind(host: str, port: int, beyond_loopback: bool) -> socket.socket:
    """Bind without listening, so that connections do not pile up during the start."""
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


def _proxies(given: tuple[str, ...]) -> list[str]:
    try:
        return [str(ipaddress.ip_network(each, strict=False)) for each in given if each != "none"]
    except ValueError as error:
        raise InputError(str(error), "--trusted-proxies") from None


class ListenConfig:
    """The bound socket, its URL and the HTTP settings."""

    def __init__(self, settings: HttpSettings) -> None:
        self.settings, self.proxies = settings, _proxies(settings.trusted_proxies)
        self.tls: ssl.SSLContext | None = None
        if settings.tls_cert:
            self.tls = ssl.SSLContext(ssl.PROTOCOL_TLS_SERVER)
            load_certificate(self.tls, settings.tls_cert, settings.tls_key)
        elif settings.tls_key:
            raise InputError("give its certificate with --tls-cert", "--tls-key")
        self.listener = _bind(
            settings.host, settings.port, settings.insecure or has_token(settings)
        )
        host, port = self.listener.getsockname()[:2]
        self.is_local = ipaddress.ip_address(host).is_loopback
        scheme = "https" if settings.tls_cert else "http"
        self.url = f"{scheme}://[{host}]:{port}" if ":" in host else f"{scheme}://{host}:{port}"


class _Server(uvicorn.Server):
    """A uvicorn server that leaves the signals to us."""

    @contextmanager
    def capture_signals(self) -> Iterator[None]:
        """uvicorn's handler would raise the signal again before the service has stopped."""
        yield


@asynccontextmanager
async def serve_http(
    app: FastAPI, listen: ListenConfig, metrics: ProcessMetrics
) -> AsyncIterator[None]:
    config = uvicorn.Config(
        app,
        lifespan="off",
        log_config=None,
        access_log=False,
        timeout_graceful_shutdown=GRACE_S,
        forwarded_allow_ips=listen.proxies,
        ws="none",
    )
    server, limit = _Server(config), connection_limit(listen.settings.max_connections)
    pool = ConnectionPool(server, listen.tls, limit, metrics)
    listen.listener.listen(WAITING_CONNECTIONS)
    serving = asyncio.create_task(server.serve(sockets=[]))
    tasks = list(map(asyncio.create_task, (pool.accept(listen.listener), pool.close_stalled())))
    try:
        yield
    finally:
        await cancel_until_done(*tasks)
        listen.listener.close()
        server.should_exit = True
        await serving
        await pool.close_all()
