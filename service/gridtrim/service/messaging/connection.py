"""Connect to NATS, with the same options for every client."""

from collections.abc import Awaitable, Callable
from contextlib import suppress
from pathlib import Path
from urllib.parse import urlsplit

from nats.aio.client import Client
from nats.errors import Error as NatsError

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import NatsSettings
from gridtrim.service.messaging.tls import client_context, load_certificate

RETRY_S = 0.5  # a server that restarts is found again within one scan
PING_S = 5  # with the client's own 120 s, a dead link would go unnoticed for minutes
FLUSH_S = 5  # a server that takes longer to answer counts as lost
SHUTDOWN_S = 1  # a server that is stopping with us never answers
NATS_ERRORS = (NatsError, OSError, TimeoutError)


class NatsAddress:
    """The servers' URLs, with the credentials and the TLS context. It prints without secrets."""

    def __init__(self, settings: NatsSettings) -> None:
        text = settings.nats or ""
        self.urls = [
            url if "://" in url else f"nats://{url}" for url in text.replace(",", " ").split()
        ]
        try:
            parts = [urlsplit(url) for url in self.urls]
            valid = all(p.scheme in ("nats", "tls") and p.hostname and p.port != 0 for p in parts)
        except ValueError:
            valid = False
        if not valid or not self.urls:
            raise InputError("write the bus's address as nats://HOST:PORT", "--nats")
        self._shown = ",".join(f"{p.scheme}://{p.netloc.rpartition('@')[2]}" for p in parts)
        self.creds, self.tls = _checked(settings.nats_creds), None
        if settings.nats_key and not settings.nats_cert:
            raise InputError("give its certificate with --nats-cert", "--nats-key")
        if settings.nats_ca or settings.nats_cert or any(p.scheme == "tls" for p in parts):
            self.tls = client_context(settings.nats_ca)
            if settings.nats_cert:
                load_certificate(self.tls, settings.nats_cert, settings.nats_key)

    def __str__(self) -> str:
        return self._shown


def _checked(creds: Path | None) -> str | None:
    if creds is None:
        return None
    try:
        text = creds.read_bytes()
    except OSError as error:
        raise InputError(f"cannot be read: {error.strerror}; check the path", creds) from None
    if b"BEGIN NATS USER JWT" not in text or b"BEGIN USER NKEY SEED" not in text:
        raise InputError("is no NATS credentials file: it needs a user's JWT and seed", creds)
    return str(creds)


def describe(error: BaseException) -> str:
    return str(error).removeprefix("nats: ") or type(error).__name__


async def connect(
    client: Client,
    address: NatsAddress,
    on_error: Callable[[Exception], Awaitable[None]],
    **callbacks: Callable[[], Awaitable[None]],
) -> None:
    """Connect, and reconnect whenever the connection is lost. It never gives up."""
    await client.connect(
        address.urls,
        on_error,
        name="gridtrim",
        no_echo=True,  # an estimator listens to the results of others
        tls=address.tls,
        user_credentials=address.creds,
        max_reconnect_attempts=-1,
        reconnect_time_wait=RETRY_S,  # type: ignore[arg-type]
        ping_interval=PING_S,
        flush_timeout=FLUSH_S,
        **callbacks,  # type: ignore[arg-type]
    )


async def disconnect(client: Client) -> None:
    """Send what is pending, if the server is still there, and close."""
    with suppress(*NATS_ERRORS):
        if client.is_connected:
            await client.flush(SHUTDOWN_S)
    with suppress(*NATS_ERRORS):
        await client.close()
