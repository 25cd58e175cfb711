"""The image's health check: exit 0 if /healthz answers, over HTTP or HTTPS."""

import os
import ssl
import sys
from contextlib import closing
from http.client import HTTPConnection, HTTPException, HTTPSConnection

TIMEOUT_S = 2  # both tries fit in the check's 5 s


def answers(connection: HTTPConnection) -> bool:
    try:
        with closing(connection):
            connection.request("GET", "/healthz")
            return connection.getresponse().status == 200
    except (OSError, HTTPException):
        return False


def is_healthy(port: int) -> bool:
    # The certificate names the public host, not loopback, and nothing secret is sent.
    tls = ssl.SSLContext(ssl.PROTOCOL_TLS_CLIENT)
    tls.check_hostname, tls.verify_mode = False, ssl.CERT_NONE
    # Plain first: an HTTP server logs a TLS handshake as a bad request.
    return answers(HTTPConnection("127.0.0.1", port, timeout=TIMEOUT_S)) or answers(
        HTTPSConnection("127.0.0.1", port, timeout=TIMEOUT_S, context=tls)
    )


if __name__ == "__main__":
    sys.exit(not is_healthy(int(os.environ.get("GRIDTRIM_PORT") or 8000)))
