"""Connect to NATS, with the same options for every client."""

import re
from collections.abc import Awaitable, Callable
from contextlib import suppress
from typing import Any
from urllib.parse import unquote, urlsplit

from nats.aio.client import Client
from nats.errors import Error as NatsError

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import NatsSettings
from gridtrim.service.messaging.credentials import CredentialsFile, Login, logins_in
from gridtrim.service.messaging.tls import client_context, load_certificate

RETRY_S = 0.5  # a server that restarts is found again within one scan
PING_S = 5  # with the client's own 120 s, a dead link would go unnoticed for minutes
FLUSH_S = 5  # a server that takes longer to answer counts as lost
SHUTDOWN_S = 1  # a server that is stopping with us never answers
NATS_ERRORS = (NatsError, OSError, TimeoutError)
DEFAULT_PORT = 4222
# A scheme, a login and an address. Unlike in other URLs, the login may hold any character.
_SERVER = re.compile(r"(?:(\w+)://)?(?:((?:(?!://)[^@])*(?:@[^@,\s]*)*)@)?([^@,\s]+)[,\s]*")


class NatsAddress:
    """The servers' URLs, with the credentials and the TLS context. It prints without secrets."""

    def __init__(self, settings: NatsSettings) -> None:
        servers = _SERVER.findall(settings.nats or "")
        self.urls = [f"{scheme or 'nats'}://{address}" for scheme, _, address in servers]
        try:
            parts = [urlsplit(url) for url in self.urls]
            valid = all(p.scheme in ("nats", "tls") and p.hostname and p.port != 0 for p in parts)
        except ValueError:
            valid = False
        if not valid or not self.urls:
            raise InputError("write the bus's address as nats://HOST:PORT", "--nats")
        self._logins = {
            (url.hostname, url.port or DEFAULT_PORT): _logins(login, settings)
            for url, (_, login, _) in zip(parts, servers, strict=True)
        }
        self.refusals = 0  # of a login; each makes the next attempt use its other reading
        self._creds = settings.nats_creds and CredentialsFile(settings.nats_creds)
        self.tls = None
        if settings.nats_key and not settings.nats_cert:
            raise InputError("give its certificate with --nats-cert", "--nats-key")
        if settings.nats_ca or settings.nats_cert or any(p.scheme == "tls" for p in parts):
            self.tls = client_context(settings.nats_ca)
            if settings.nats_cert:
                load_certificate(self.tls, settings.nats_cert, settings.nats_key)

    def __str__(self) -> str:
        return ",".join(self.urls)

    def login_options(self, client: Client) -> dict[str, Any]:
        """A server with no login of its own, such as one that a cluster names, gets the first."""
        if self._creds:
            return {"signature_cb": self._creds.sign, "user_jwt_cb": self._creds.jwt}
        if not (first := next(filter(None, self._logins.values()), None)):
            return {}

        def login() -> Login:
            assert client._current_server  # no public member names it before the login
            url = client._current_server.uri
            readings = self._logins.get((url.hostname, url.port or DEFAULT_PORT)) or first
            return readings[self.refusals % len(readings)]

        if first[0].user is None:
            return {"token": lambda: login().secret}
        return {"user": lambda: login().user, "password": lambda: login().secret}


def _logins(in_url: str, settings: NatsSettings) -> list[Login]:
    if settings.nats_password:
        if not in_url:
            raise InputError("name its user, as in nats://USER@HOST:PORT", "--nats-password")
        return [Login(unquote(in_url.partition(":")[0]), settings.nats_password.get_secret_value())]
    if settings.nats_token:
        return [Login(None, settings.nats_token.get_secret_value())]
    return logins_in(in_url) if in_url else []


def describe(error: BaseException) -> str:
    return str(error).removeprefix("nats: ") or type(error).__name__


async def connect(
    client: Client,
    address: NatsAddress,
    on_error: Callable[[Exception], Awaitable[None]],
    **callbacks: Callable[[], Awaitable[None]],
) -> None:
    """Connect, and reconnect whenever the connection is lost. It never gives up."""

    async def on_any_error(error: Exception) -> None:
        address.refusals += "authorization violation" in str(error).lower()
        await on_error(error)

    await client.connect(
        address.urls,
        on_any_error,
        name="gridtrim",
        no_echo=True,  # an estimator listens to the results of others
        tls=address.tls,
        max_reconnect_attempts=-1,
        reconnect_time_wait=RETRY_S,  # type: ignore[arg-type]
        ping_interval=PING_S,
        flush_timeout=FLUSH_S,
        **address.login_options(client),
        **callbacks,  # type: ignore[arg-type]
    )


async def disconnect(client: Client) -> None:
    """Send what is pending, if the server is still there, and close."""
    with suppress(*NATS_ERRORS):
        if client.is_connected:
            await client.flush(SHUTDOWN_S)
    with suppress(*NATS_ERRORS):
        await client.close()
