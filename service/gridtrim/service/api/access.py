"""Who may read, feed and operate."""

import hmac
import ipaddress
from collections.abc import Awaitable, Callable
from typing import Annotated, Literal, NamedTuple

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPBearer
from pydantic import SecretStr

from gridtrim.schemas.settings import HttpSettings

Right = Literal["read", "feed", "operate"]
RELAYED = "gridtrim.relayed"  # in the scope of a request that was relayed over NATS
_BEARER = HTTPBearer(auto_error=False)


class SignedRequest(NamedTuple):
    """The text of a relayed request, and its signature."""

    text: bytes
    proof: bytes


def signature(token: bytes, text: bytes) -> bytes:
    return hmac.new(token, text, "sha256").hexdigest().encode()


def given_token(request: Request) -> bytes:
    scheme, _, token = request.headers.get("authorization", "").partition(" ")
    return token.strip().encode("latin-1") if scheme.lower() == "bearer" else b""


def _tokens(*secrets: SecretStr | None) -> list[bytes]:
    texts = [secret.get_secret_value().strip() for secret in secrets if secret]
    return [text.encode() for text in texts if text]


def has_token(settings: HttpSettings) -> bool:
    tokens = settings.token, settings.read_token, settings.feed_token, settings.operate_token
    return bool(_tokens(*tokens))


class AccessPolicy:
    """The tokens that grant each right, and the rights that need no token."""

    def __init__(self, settings: HttpSettings, is_local: bool) -> None:
        self._tokens: dict[Right, list[bytes]] = {
            "read": _tokens(settings.token, settings.read_token, settings.operate_token),
            "feed": _tokens(settings.token, settings.feed_token),
            "operate": _tokens(settings.operate_token),
        }
        is_trusted, has_no_token = is_local or settings.insecure, not has_token(settings)
        self._is_open: dict[Right, bool] = {
            "read": is_trusted and not _tokens(settings.token, settings.read_token),
            "feed": is_trusted and has_no_token,
            "operate": is_local and has_no_token,
        }

    def is_open(self, right: Right) -> bool:
        return self._is_open[right]

    def knows(self, request: Request) -> bool:
        """Whether the request has one of the tokens, for whichever right."""
        return any(_presents(request, t) for tokens in self._tokens.values() for t in tokens)

    def refusal(self, request: Request, right: Right) -> HTTPException | None:
        if self._is_open[right]:
            return _from_another_site(request, right)
        if any(_presents(request, token) for token in self._tokens[right]):
            return None
        if not self._tokens[right]:
            cause = f"nobody may {right} here: set GRIDTRIM_{right.upper()}_TOKEN on the service"
        else:
            cause = f"send a token that may {right} in the header 'Authorization: Bearer TOKEN'"
        status = 403 if self.knows(request) else 401
        return HTTPException(status, cause, {"WWW-Authenticate": "Bearer"})

    def to(self, right: Right) -> Callable[..., Awaitable[None]]:
        """A FastAPI dependency that refuses a caller without this right."""

        async def check(request: Request, _: Annotated[object, Depends(_BEARER)]) -> None:
            if refusal := self.refusal(request, right):
                raise refusal

        return check


def _presents(request: Request, token: bytes) -> bool:
    if signed := request.scope.get(RELAYED):
        return hmac.compare_digest(signature(token, signed.text), signed.proof)
    return hmac.compare_digest(given_token(request), token)


def _from_another_site(request: Request, right: Right) -> HTTPException | None:
    """With no token, any page open in the operator's browser could otherwise post."""
    if right == "read" or RELAYED in request.scope:
        return None
    origin, host = request.headers.get("origin"), request.headers.get("host", "")
    if origin is not None and origin.partition("://")[2] != host:
        return HTTPException(403, f"a page from another site may not {right}")
    if right == "operate" and not _is_loopback(host):
        return HTTPException(403, "with no token, operate at localhost or 127.0.0.1")
    return None


def host_name(host: str) -> str:
    """The name or address in a Host header, without the port."""
    name = host[1:].partition("]")[0] if host.startswith("[") else host.partition(":")[0]
    return name.lower().removesuffix(".")


def _is_loopback(host: str) -> bool:
    name = host_name(host)
    try:
        return name == "localhost" or ipaddress.ip_address(name).is_loopback
    except ValueError:
        return False
