"""The settings around the estimator. Each field is a flag and a GRIDTRIM_* variable."""

from pathlib import Path
from typing import Annotated, Literal

from pydantic import BaseModel, ConfigDict, Field, SecretStr

GRID_CHARACTERS = "A-Za-z0-9_-"  # a grid's name is one token of a subject
GridName = Annotated[str, Field(pattern=f"^[{GRID_CHARACTERS}]+$", max_length=128)]

# An RTU on a slow poll of 10 s can miss a report at the usual scan, and still not be lost.
MAX_AGE_SCANS = 10
# Phase, queueing and retries put the stamps of correct clocks two or three scans apart.
MAX_SKEW_SCANS = 5
# One missed scan is ordinary. After five, an operator must not take the estimate for the present.
STALE_SCANS = 5
# A control centre's own links and front ends delay a reading by some seconds, not by this.
MAX_LAG_S = 30.0
# With the standby's polling, a takeover then takes two scans.
LEASE_SCANS = 1.5


class Settings(BaseModel):
    """The base of the settings: frozen, with no unknown keys and only finite numbers."""

    model_config = ConfigDict(frozen=True, extra="forbid", allow_inf_nan=False)


class ScanSettings(Settings):
    """The time between frames."""

    scan_s: float = Field(default=2.0, ge=0.01, le=86_400, description="seconds between frames")


class FrameSettings(ScanSettings):
    """How snapshots become frames."""

    wait_s: float | None = Field(
        default=None,
        ge=0,
        description="seconds that a live frame waits for missing RTUs (default: half a scan)",
    )
    max_age_s: float | None = Field(
        default=None,
        gt=0,
        description="seconds of silence after which an RTU's analogs are lost "
        f"(default: {MAX_AGE_SCANS} scans)",
    )
    max_skew_scans: int = Field(
        default=MAX_SKEW_SCANS,
        ge=3,
        le=100,
        description="scans by which an RTU's clock may differ before it is restamped",
    )

    @property
    def wait(self) -> float:
        return self.scan_s / 2 if self.wait_s is None else self.wait_s

    @property
    def max_age(self) -> float:
        return MAX_AGE_SCANS * self.scan_s if self.max_age_s is None else self.max_age_s

    @property
    def max_skew(self) -> float:
        return self.max_skew_scans * self.scan_s


class GridSettings(Settings):
    """The grid's name."""

    grid: GridName | None = Field(
        default=None,
        description="the grid's name in results, subjects and metrics "
        "(default: the network file's stem)",
    )


class EncodingSettings(Settings):
    """How users' text files are decoded."""

    encoding: str | None = Field(
        default=None,
        description="of the files that are not Unicode, such as cp1250 (default: Windows-1252)",
    )


class RecordingSettings(EncodingSettings):
    """How a recording is read: its encoding, its times and its unreadable snapshots."""

    timezone: str | None = Field(
        default=None,
        description="the zone of times that have no offset: UTC, Europe/Berlin, UTC-05:00",
    )
    date_order: Literal["dmy", "mdy"] | None = Field(
        default=None, description="dmy or mdy: whether 05/01/2026 has the day or the month first"
    )
    keep_going: bool = Field(
        default=False, description="skip a snapshot that cannot be read, in place of stopping"
    )


class ReplaySettings(FrameSettings, GridSettings, RecordingSettings):
    """How a recording is replayed."""


class NatsSettings(Settings):
    """Where NATS is, and the credentials for it."""

    nats: str | None = Field(
        default=None,
        description="NATS, as nats://HOST:PORT or tls://HOST:PORT; several with commas between",
    )
    nats_password: SecretStr | None = Field(
        default=None, description="the password of the user in nats://USER@HOST:PORT"
    )
    nats_token: SecretStr | None = Field(default=None, description="a token for NATS")
    nats_creds: Path | None = Field(default=None, description="a NATS credentials file")
    nats_ca: Path | None = Field(
        default=None, description="NATS's certificate authority (default: the system's)"
    )
    nats_cert: Path | None = Field(default=None, description="our certificate, for NATS")
    nats_key: Path | None = Field(default=None, description="its key, if that is a separate file")


class StreamSettings(Settings):
    """Whether JetStream is used, what its stream keeps, and the length of the lease."""

    jetstream: bool = Field(
        default=False, description="take snapshots through a stream, and publish under a lease"
    )
    retention_s: float = Field(
        default=3600, ge=60, le=1e9, description="seconds for which the stream keeps a snapshot"
    )
    retention_mb: int = Field(default=1024, ge=1, le=10**9, description="the most that it holds")
    bus_replicas: int = Field(
        default=1,
        ge=1,
        le=5,
        description="NATS servers that hold a copy; 3 survive the loss of one",
    )
    lease_s: float | None = Field(
        default=None,
        ge=0.5,
        le=3600,
        description="seconds of silence after which a standby takes over "
        f"(default: {LEASE_SCANS} scans, from 1 to 10 s)",
    )

    def lease(self, scan_s: float) -> float:
        return self.lease_s or min(max(LEASE_SCANS * scan_s, 1.0), 10.0)


class ListenSettings(Settings):
    """Where HTTP listens, and under which names."""

    host: str = Field(default="127.0.0.1", min_length=1, description="the address to listen on")
    port: int = Field(
        default=8000, ge=0, le=65_535, description="the HTTP port; 0 takes a free one"
    )
    allowed_hosts: tuple[str, ...] = Field(
        default=(),
        description="the names by which clients reach the service, such as scada.example or "
        "*.scada.example; localhost and addresses are always allowed",
    )


class HttpSettings(ListenSettings):
    """Where HTTP listens, and its tokens, certificate and limits."""

    trusted_proxies: tuple[str, ...] = Field(
        default=("127.0.0.1",),
        description="the addresses or networks whose X-Forwarded-For names the client, or none",
    )
    token: SecretStr | None = Field(
        default=None, description="a bearer token to read and feed; give tokens by their variables"
    )
    read_token: SecretStr | None = Field(default=None, description="a bearer token to read")
    feed_token: SecretStr | None = Field(default=None, description="a bearer token to feed")
    operate_token: SecretStr | None = Field(
        default=None, description="a bearer token to read, override and reload"
    )
    insecure: bool = Field(
        default=False, description="let anyone beyond loopback read, and feed if no token is set"
    )
    tls_cert: Path | None = Field(default=None, description="serve HTTPS with this certificate")
    tls_key: Path | None = Field(default=None, description="its key, if that is a separate file")
    max_connections: int = Field(
        default=512, ge=1, description="open HTTP connections; the limit on open files may lower it"
    )
    max_reads_per_s: float = Field(
        default=500, gt=0, description="from each address; more are answered with 429"
    )
    max_posts_per_s: float = Field(default=10_000, gt=0, description="likewise, of snapshots")


class ServeSettings(GridSettings):
    """The grid's name and data folder."""

    data: Path | None = Field(
        default=None,
        description="the folder for history and overrides (default: ~/.local/state/gridtrim/GRID)",
    )


class LogSettings(Settings):
    """How much is logged."""

    log_level: Literal["debug", "info", "warning", "error"] = Field(
        default="info", description="the least that is logged"
    )


class MonitoringSettings(LogSettings):
    """When an estimate is stale or its readings lag, and how much is logged."""

    stale_scans: float = Field(
        default=STALE_SCANS,
        gt=0,
        description="scans without a new estimate after which the last one is stale",
    )
    max_lag_s: float | None = Field(
        default=None,
        gt=0,
        description="seconds by which a new result's field time may be behind the clock "
        f"(default: {MAX_LAG_S:g}, or {STALE_SCANS} scans if that is longer)",
    )
    recorded_feed: bool = Field(
        default=False, description="the feed is a recording with its own stamps, so it has no lag"
    )

    def max_lag(self, scan_s: float) -> float | None:
        """None for a recording."""
        if self.recorded_feed:
            return None
        return self.max_lag_s or max(MAX_LAG_S, STALE_SCANS * scan_s)
