"""`gridtrim replica`: serve REST from the results on NATS, with no model and no estimator."""

import logging
from argparse import ArgumentParser, Namespace

from pydantic import Field

from gridtrim.schemas.settings import (
    GridName,
    HttpSettings,
    MonitoringSettings,
    NatsSettings,
    ScanSettings,
)
from gridtrim.service.cli.flags import add_flags, read_settings


class ReplicaSettings(NatsSettings, ScanSettings, MonitoringSettings):
    """The flags of `gridtrim replica`, apart from those for HTTP."""

    nats: str = Field(description=NatsSettings.model_fields["nats"].description)
    grid: GridName = Field(description="the grid whose results it serves")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ReplicaSettings, HttpSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, ReplicaSettings)
    http = read_settings(arguments, HttpSettings)

    import asyncio

    from gridtrim.service.api.listener import ListenConfig
    from gridtrim.service.app.lifecycle import replicating
    from gridtrim.service.app.process import run_until_stopped
    from gridtrim.service.live.serving import ServingState
    from gridtrim.service.messaging.connection import NatsAddress
    from gridtrim.service.monitoring.logs import configure_logs, log
    from gridtrim.service.monitoring.metrics import ServingMetrics

    address, listen = NatsAddress(options), ListenConfig(http)
    configure_logs(options.grid, options.log_level)
    stale_s, max_lag_s = options.stale_scans * options.scan_s, options.max_lag(options.scan_s)
    serving = ServingState(options.grid, stale_s, max_lag_s, ServingMetrics(options.grid))

    async def serve() -> None:
        async with replicating(serving, listen, address):
            log(logging.INFO, "started", f"serving {listen.url}", url=listen.url)
            await asyncio.Event().wait()

    run_until_stopped(serve())
    log(logging.INFO, "stopped", "stopped")
