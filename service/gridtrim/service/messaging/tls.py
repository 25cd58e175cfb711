"""Load users' certificates and keys, for NATS and for HTTPS."""

import ssl
from pathlib import Path

from gridtrim.schemas.errors import InputError


def _no_password() -> str:
    raise ssl.SSLError("the key has a password")  # OpenSSL would ask for it on the terminal


def _cause(error: OSError) -> str:
    if isinstance(error, ssl.SSLError):
        return "it is not in PEM, or does not fit"
    return str(error.strerror)


def load_certificate(context: ssl.SSLContext, cert: Path, key: Path | None) -> ssl.SSLContext:
    try:
        context.load_cert_chain(cert, key, _no_password)
    except OSError as error:
        what = f"with the key {key}" if key else "as a certificate and its key"
        cause = f"cannot be used {what}: {_cause(error)}; give PEM files with no password"
        raise InputError(cause, cert) from None
    return context


def client_context(authority: Path | None) -> ssl.SSLContext:
    try:
        return ssl.create_default_context(cafile=authority)
    except OSError as error:
        raise InputError(f"is no certificate authority: {_cause(error)}", authority) from None
