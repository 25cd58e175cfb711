"""Read a gateway's TOML file and its points, and list all their mistakes in one message."""

import re
import ssl
import sys
import tomllib
from collections.abc import Awaitable, Callable, Iterator
from contextlib import contextmanager
from dataclasses import dataclass, field
from importlib import import_module
from inspect import iscoroutinefunction
from pathlib import Path
from typing import Any, NamedTuple, TypeVar
from urllib.parse import urlsplit

from pydantic import BaseModel, ValidationError

from gridtrim.engine.formats.extras import import_extra
from gridtrim.engine.formats.text import quoted, read_text
from gridtrim.engine.formats.timestamps import zone_named
from gridtrim.schemas import gateway as schema
from gridtrim.schemas.errors import InputError
from gridtrim.service.gateways.addresses import MappedPoint, folded, read_addresses
from gridtrim.service.messaging.tls import client_context, load_certificate

M = TypeVar("M", bound=BaseModel)
Adapter = Callable[[Any], Awaitable[None]]  # it is given a `Link`
_PORTS = {"iec104": 2404, "dnp3": 20_000, "c37118": 4712}
_IEC104_TLS_PORT, _C37118_UDP_PORT = 19_998, 4713
_LIBRARIES = {"iec104": "hat.drivers.iec104", "dnp3": "dnp3.master"}


class Endpoint(NamedTuple):
    """A host and a port."""

    host: str
    port: int

    def __str__(self) -> str:
        return f"[{self.host}]:{self.port}" if ":" in self.host else f"{self.host}:{self.port}"


@dataclass
class ConnectionPlan:
    """A connection's checked settings, with its adapter and its points by address."""

    name: str
    settings: schema.Connection
    adapter: Adapter
    endpoints: list[Endpoint] = field(default_factory=list)
    listen: Endpoint | None = None
    tls: ssl.SSLContext | None = None
    points: dict[str, MappedPoint] = field(default_factory=dict)


class GatewayPlan(NamedTuple):
    """A checked configuration, and the warnings about it."""

    config: schema.GatewayConfig
    connections: list[ConnectionPlan]
    notes: list[str]


def read_config(
    path: Path, encoding: str | None = None, needs_points: bool = True, grid: str | None = None
) -> GatewayPlan:
    try:
        document = tomllib.loads(read_text(path, schema.MAX_CONFIG_BYTES, encoding))
    except tomllib.TOMLDecodeError as error:
        raise InputError(f"this is not valid TOML: {error}", path) from None
    except (RecursionError, ValueError):
        raise InputError("it is nested too deeply, or a number is too long", path) from None
    document |= {"grid": grid} if grid else {}
    return _ConfigReader(path, encoding, needs_points).plan(document)


def endpoint(text: str, default_port: int) -> Endpoint:
    try:
        parts = urlsplit(f"//{text.strip()}")
        if parts.hostname and parts.port != 0 and re.fullmatch(r"[\w.:%\[\]-]+", text.strip()):
            return Endpoint(parts.hostname, parts.port or default_port)
    except ValueError:
        pass
    raise InputError(f"{quoted(text)} is not HOST, HOST:PORT or [IPV6]:PORT")


class _ConfigReader:
    """The file's path, and the mistakes found so far."""

    def __init__(self, path: Path, encoding: str | None, needs_points: bool) -> None:
        self._path, self._encoding, self._needs_points = path, encoding, needs_points
        self._mistakes: list[str] = []
        self._notes: list[str] = []

    def plan(self, document: dict[str, Any]) -> GatewayPlan:
        tables = document.pop("connections", None)
        config = self._checked(schema.GatewayConfig, document, "")
        if config and config.phasor_wait >= config.scan_s:
            self._mistakes.append("phasor_wait_s: must be less than scan_s")
        if not tables or not isinstance(tables, dict):
            self._mistakes.append("there is no connection; add a table [connections.NAME]")
            tables = {}
        if len(set(map(folded, tables))) < len(tables):
            self._mistakes.append("connections: two names differ only in case")
        plans = [plan for name in tables if (plan := self._connection(name, tables[name]))]
        if isinstance(points := document.get("points"), str):
            self._map_points(self._path.parent / points, tables, plans)
        elif points is None and self._needs_points:
            self._mistakes.append("points: is missing; name the points file")
        if self._mistakes or not config:
            count = [f"{len(self._mistakes)} mistakes"] if len(self._mistakes) > 1 else []
            raise InputError("\n  ".join(count + self._mistakes), self._path)
        return GatewayPlan(config, plans, self._notes)

    @contextmanager
    def _noting(self, key: str) -> Iterator[None]:
        try:
            yield
        except InputError as error:
            cause = error if isinstance(error.source, Path) else error.cause
            self._mistakes.append(f"{key}: {cause}".replace("\n", "\n  "))

    def _checked(self, model: type[M], table: object, prefix: str) -> M | None:
        try:
            return model.model_validate(table)
        except ValidationError as error:
            for problem in error.errors():
                cause = f"{problem['msg'][0].lower()}{problem['msg'][1:]}, not {problem['input']!r}"
                if problem["type"] == "missing":
                    cause = "is missing"
                elif problem["type"] == "extra_forbidden":
                    keys = (
                        model.model_fields if len(problem["loc"]) == 1 else schema.Tls.model_fields
                    )
                    cause = f"is not known; the keys are {', '.join(keys)}"
                key = ".".join(ascii(step).strip("'") for step in problem["loc"])
                self._mistakes.append(f"{prefix}{key}: {cause}")
        return None

    def _connection(self, name: str, table: object) -> ConnectionPlan | None:
        if not re.fullmatch(r"[\w.-]+", name):
            self._mistakes.append(f"connections: {quoted(name)} may have letters, digits, . _ -")
            return None
        key, protocol = f"connections.{name}", _protocol(table)
        if protocol not in schema.PROTOCOLS and ":" not in protocol:
            choices = f"{', '.join(schema.PROTOCOLS)} or MODULE:FUNCTION"
            self._mistakes.append(f"{key}.protocol: must be {choices}")
            return None
        model: type[schema.Connection] = schema.PROTOCOLS.get(protocol, schema.AdapterConnection)
        settings, adapter = self._checked(model, table, f"{key}."), None
        with self._noting(f"{key}.protocol"):
            adapter = self._adapter(protocol)
        if not settings or adapter is None:
            return None
        plan = ConnectionPlan(name, settings, adapter)
        self._add_endpoints(plan, key)
        return plan

    def _adapter(self, protocol: str) -> Adapter:
        module, _, function = protocol.partition(":")
        if protocol in _LIBRARIES:
            import_extra(_LIBRARIES[protocol], protocol, None)
        if protocol in schema.PROTOCOLS:
            module, function = f"{__package__}.{protocol}", "read"
        elif (folder := str(self._path.parent.resolve())) not in sys.path:
            sys.path.append(folder)
        try:
            adapter: Adapter = getattr(import_module(module), function)
        except Exception as error:
            raise InputError(f"{quoted(protocol)} cannot be loaded: {error!r}") from None
        if not iscoroutinefunction(adapter):
            raise InputError(f"{quoted(protocol)} is not an async function")
        return adapter

    def _add_endpoints(self, plan: ConnectionPlan, key: str) -> None:
        settings = plan.settings
        if not isinstance(settings, schema.HostConnection):
            return
        port = _PORTS[settings.protocol]
        if isinstance(settings, schema.Iec104Connection):
            with self._noting(f"{key}.timezone"):
                zone_named(settings.timezone)
            if settings.tls:
                port = _IEC104_TLS_PORT
                with self._noting(f"{key}.tls"):
                    plan.tls = self._tls(settings.tls)
        if isinstance(settings, schema.C37118Connection):
            port = _C37118_UDP_PORT if settings.transport == "udp" else port
            with self._noting(f"{key}.listen"):
                if settings.listen:
                    plan.listen = endpoint(settings.listen, _C37118_UDP_PORT)
                elif settings.transport == "udp" and not settings.commands:
                    raise InputError("is missing; with no commands, say where the frames come")
        for host in settings.hosts:
            with self._noting(f"{key}.hosts"):
                plan.endpoints.append(endpoint(host, port))

    def _tls(self, tls: schema.Tls) -> ssl.SSLContext:
        folder = self._path.parent
        context = client_context(tls.ca and folder / tls.ca)
        if tls.cert:
            load_certificate(context, folder / tls.cert, tls.key and folder / tls.key)
        elif tls.key:
            raise InputError("a key needs its cert")
        return context

    def _map_points(self, file: Path, tables: dict[str, Any], plans: list[ConnectionPlan]) -> None:
        with self._noting("points"):
            protocols = {name: _protocol(table) for name, table in tables.items()}
            points, unknown = read_addresses(file, protocols, self._encoding)
            if unknown:
                listed = ", ".join(map(quoted, unknown[:10])) + ", ..." * (len(unknown) > 10)
                self._notes.append(f"{file} has addresses on other connections: {listed}")
            for plan in plans:
                plan.points = points.get(plan.name, {})
                if not plan.points and self._needs_points:
                    cause = f"no address in {file} starts with {plan.name}/; --list shows some"
                    self._mistakes.append(f"connections.{plan.name}: {cause}")


def _protocol(table: object) -> str:
    return str(table.get("protocol", "")) if isinstance(table, dict) else ""
