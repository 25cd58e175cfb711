"""`gridtrim replica`: serve REST from the bus, with no model and no estimator."""

import logging
from argparse import ArgumentParser, Namespace

from pydantic import Field

from gridtrim.schemas.settings import (
    BusSettings,
    GridName,
    HttpSettings,
    ScanSettings,
    WatchSettings,
)
from gridtrim.service.cli.flags import add_flags, read_settings


class ReplicaSettings(BusSettings, ScanSettings, WatchSettings):
    nats: str = Field(description=BusSettings.model_fields["nats"].description)
    grid: GridName = Field(description="the grid whose results it serves")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ReplicaSettings, HttpSettings)


def run(arguments: Namespace) -> None:
    options, http = (
        read_settings(arguments, ReplicaSettings),
        read_settings(arguments, HttpSettings),
    )

    import asyncio

    from gridtrim.service.api.listener import Door
    from gridtrim.service.bus.connection import Address
    from gridtrim.service.live.front import Front
    from gridtrim.service.live.lifecycle import replicating, run_until_stopped
    from gridtrim.service.live.metrics import FrontMetrics
    from gridtrim.service.logs import configure_logs, log

    address, door = Address(options), Door(http)
    configure_logs(options.grid, options.log_level)
    front = Front(options.grid, options.stale_scans * options.scan_s, FrontMetrics(options.grid))

    async def serve() -> None:
        async with replicating(front, door, address):
            log(logging.INFO, "started", f"serving {door.url}", url=door.url)
            await asyncio.Event().wait()

    run_until_stopped(serve())
    log(logging.INFO, "stopped", "stopped")
