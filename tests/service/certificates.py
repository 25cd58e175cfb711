"""Certificates and NATS credentials that last as long as a test."""

import base64
import json
import os
import subprocess

import nkeys

from service.support import tool


def certificate(folder, name):
    """It is its own authority, for 127.0.0.1."""
    cert, key = folder / f"{name}.pem", folder / f"{name}.key"
    words = "req -x509 -newkey ec -pkeyopt ec_paramgen_curve:prime256v1 -nodes -days 2"
    names = "-subj", f"/CN={name}", "-addext", "subjectAltName=IP:127.0.0.1"
    command = [tool("openssl"), *words.split(), *names, "-out", cert, "-keyout", key]
    subprocess.run(command, check=True, capture_output=True)
    return cert, key


def _jwt(issuer, subject, **claims):
    def encoded(data):
        return base64.urlsafe_b64encode(data).rstrip(b"=")

    body = {"iss": issuer.public_key.decode(), "sub": subject.public_key.decode(), "iat": 1}
    parts = {"typ": "JWT", "alg": "ed25519-nkey"}, body | {"nats": claims | {"version": 2}}
    signed = b".".join(encoded(json.dumps(part).encode()) for part in parts)
    return (signed + b"." + encoded(issuer.sign(signed))).decode()


def credentials(folder):
    """A user's credentials file, and the server configuration that admits that user alone."""
    kinds = nkeys.PREFIX_BYTE_OPERATOR, nkeys.PREFIX_BYTE_ACCOUNT, nkeys.PREFIX_BYTE_USER
    seeds = [nkeys.encode_seed(os.urandom(32), kind) for kind in kinds]
    operator, account, user = (nkeys.from_seed(bytearray(seed)) for seed in seeds)
    free = dict.fromkeys(("subs", "data", "payload"), -1)
    limits = free | {"conn": -1}
    file = folder / "user.creds"
    file.write_text(
        f"-----BEGIN NATS USER JWT-----\n{_jwt(account, user, type='user', **free)}\n"
        "------END NATS USER JWT------\n\n"
        f"-----BEGIN USER NKEY SEED-----\n{seeds[2].decode()}\n------END USER NKEY SEED------\n"
    )
    known = {account.public_key.decode(): _jwt(operator, account, type="account", limits=limits)}
    return file, {
        "operator": _jwt(operator, operator, type="operator"),
        "resolver": "MEMORY",
        "resolver_preload": known,
    }
