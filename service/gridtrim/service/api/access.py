"""Who may call `/v1`."""

import secrets
from collections.abc import Awaitable, Callable
from typing import Annotated

from fastapi import Depends, HTTPException, Request
from fastapi.security import HTTPAuthorizationCredentials, HTTPBearer

Credentials = Annotated[HTTPAuthorizationCredentials | None, Depends(HTTPBearer(auto_error=False))]


def bearer(token: str) -> Callable[..., Awaitable[None]]:
    async def check(credentials: Credentials) -> None:
        given = credentials.credentials if credentials else ""
        if not secrets.compare_digest(given.encode("latin-1"), token.encode()):
            cause = "send the service's token in the header 'Authorization: Bearer TOKEN'"
            raise HTTPException(401, cause, {"WWW-Authenticate": "Bearer"})

    return check


async def same_origin(request: Request) -> None:
    """With no token, any page open in the operator's browser could otherwise post readings."""
    origin = request.headers.get("origin")
    if origin is not None and origin.partition("://")[2] != request.headers.get("host"):
        raise HTTPException(403, "a page from another site may not post snapshots")
