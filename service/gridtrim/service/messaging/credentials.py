"""What a client logs in to NATS with: a password or token, or a credentials file."""

import base64
import re
from contextlib import suppress
from pathlib import Path
from typing import NamedTuple
from urllib.parse import unquote

import nkeys

from gridtrim.schemas.errors import InputError

_JWT, _SEED = (
    re.compile(rb"BEGIN %b-+\s+(\S+)\s+-" % name) for name in (b"NATS USER JWT", b"USER NKEY SEED")
)


class Login(NamedTuple):
    """A user and a password, or with no user a token."""

    user: str | None
    secret: str


def logins_in(text: str) -> list[Login]:
    """The readings of a URL's USER:PASSWORD or TOKEN. A % is an escape, or else itself."""
    user, colon, password = text.partition(":")
    readings = [
        Login(read(user), read(password)) if colon else Login(None, read(text))
        for read in (unquote, str)
    ]
    return list(dict.fromkeys(readings))


class CredentialsFile:
    """The last usable content of the file. It is read again at each login, to follow a rotation.

    The client's own reader never returns from an empty file, and stops reconnecting on an error.
    """

    def __init__(self, path: Path) -> None:
        self._path = path
        self._read()

    def _read(self) -> None:
        try:
            text = self._path.read_bytes()
        except OSError as error:
            cause = f"cannot be read: {error.strerror}; check the path"
            raise InputError(cause, self._path) from None
        unusable = InputError(
            "is no NATS credentials file: it needs a user's JWT and seed", self._path
        )
        if not ((jwt := _JWT.search(text)) and (seed := _SEED.search(text))):
            raise unusable
        try:
            self._key, self._jwt = nkeys.from_seed(bytearray(seed[1])), jwt[1]
        except (nkeys.NkeysError, ValueError):
            raise unusable from None

    def sign(self, nonce: str) -> bytes:
        """The client calls this first, and then `jwt`."""
        with suppress(InputError):
            self._read()
        return base64.b64encode(self._key.sign(nonce.encode()))

    def jwt(self) -> bytes:
        return self._jwt
