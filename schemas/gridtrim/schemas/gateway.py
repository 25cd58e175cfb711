"""A gateway's configuration file, and what its /healthz answers."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, BeforeValidator, ConfigDict, Field

from gridtrim.schemas.settings import GridName, ScanSettings, Settings

MAX_CONFIG_BYTES = 4 * 2**20
Hosts = Annotated[
    tuple[str, ...],
    BeforeValidator(lambda given: [given] if isinstance(given, str) else given),
    Field(min_length=1),
]


class Connection(Settings):
    """What every connection has."""

    protocol: str
    timeout_s: float = Field(default=5.0, ge=0.5, le=3600)


class AdapterConnection(Connection):
    """A connection of a user's own adapter, which gets the other keys as its options."""

    model_config = ConfigDict(extra="allow")


class HostConnection(Connection):
    """A connection to the first of some hosts that answers."""

    hosts: Hosts


class Tls(Settings):
    """The station's certificate authority and name, and our own certificate."""

    ca: Path | None = None
    cert: Path | None = None
    key: Path | None = None
    server_name: str | None = None


class Iec104Connection(HostConnection):
    """A link to an IEC 60870-5-104 station or front end."""

    common_addresses: tuple[Annotated[int, Field(ge=1, le=65_535)], ...] = ()
    interrogate_s: float = Field(default=300.0, ge=1)
    timezone: str = "UTC"
    tls: Tls | None = None


class Dnp3Connection(HostConnection):
    """A link to a DNP3 outstation."""

    outstation: int = Field(ge=0, le=65_519)
    master: int = Field(default=1, ge=0, le=65_519)
    integrity_s: float = Field(default=300.0, ge=1)
    unsolicited: bool = True


class C37118Connection(HostConnection):
    """A stream of synchrophasors from a PMU or a concentrator."""

    idcode: int = Field(ge=0, le=65_535)
    transport: Literal["tcp", "udp"] = "tcp"
    listen: str | None = None
    commands: bool = True


PROTOCOLS: dict[str, type[HostConnection]] = {
    "iec104": Iec104Connection,
    "dnp3": Dnp3Connection,
    "c37118": C37118Connection,
}


class GatewayConfig(ScanSettings):
    """The keys of the file, apart from its connections."""

    version: Literal[1] = 1
    grid: GridName
    points: Path | None = None
    phasor_wait_s: float | None = Field(default=None, ge=0)
    queue_mb: float = Field(default=64.0, gt=0)

    @property
    def phasor_wait(self) -> float:
        """By default half of what the estimator waits for the gateway."""
        return self.scan_s / 4 if self.phasor_wait_s is None else self.phasor_wait_s


class ConnectionHealth(BaseModel):
    """Whether a connection is up, and how many of its points have been heard."""

    up: bool
    points: int
    heard: int


class GatewayHealth(BaseModel):
    """The state of NATS and of each connection."""

    bus: Literal["connected", "disconnected", "none"]
    role: Literal["gateway"] = "gateway"
    connections: dict[str, ConnectionHealth]
