"""Refuse a request for a name that is not ours.

A site can point its own name at our address. Its page then has the same origin as the service, and
an operator's browser lets it read and post. Only the Host header shows this.
"""

import ipaddress
import socket
from fnmatch import fnmatchcase

from fastapi import Request
from fastapi.responses import JSONResponse
from starlette.types import ASGIApp, Receive, Scope, Send

from gridtrim.service.api.access import AccessPolicy, host_name
from gridtrim.service.api.listener import ListenConfig


class HostCheck:
    """Middleware with the allowed names. A request with no Host, as a relayed one is, passes."""

    def __init__(self, app: ASGIApp, listen: ListenConfig, access: AccessPolicy) -> None:
        settings = listen.settings
        self._app, self._access, self._is_local = app, access, listen.is_local
        self._is_listed = bool(settings.allowed_hosts)
        own = "", "localhost", "*.localhost", settings.host, socket.gethostname()
        self._patterns = [host_name(each) for each in (*own, *settings.allowed_hosts)]

    async def __call__(self, scope: Scope, receive: Receive, send: Send) -> None:
        request = Request(scope)
        if self._allows(name := host_name(request.headers.get("host", "")), request):
            return await self._app(scope, receive, send)
        detail = f"this service is not known as {name[:255]!a}; add that to its --allowed-hosts"
        return await JSONResponse({"detail": detail}, 403)(scope, receive, send)

    def _allows(self, name: str, request: Request) -> bool:
        if _is_address(name) or any(fnmatchcase(name, each) for each in self._patterns):
            return True
        if self._is_listed:
            return False
        # No site has a name without a dot, such as a container's, and no site has a token.
        is_in_house = "." not in name and not self._is_local
        return is_in_house or not self._access.is_open("read") or self._access.knows(request)


def _is_address(name: str) -> bool:
    try:
        ipaddress.ip_address(name)
    except ValueError:
        return False
    return True
