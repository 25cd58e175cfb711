"""`gridtrim gateway`: publish what IEC 104, DNP3 and C37.118 connections report, as snapshots."""

import logging
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import TYPE_CHECKING, BinaryIO

from pydantic import Field

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.schemas.settings import (
    EncodingSettings,
    GridName,
    HttpSettings,
    ListenSettings,
    LogSettings,
    NatsSettings,
)
from gridtrim.service.cli.console import print_note, printable
from gridtrim.service.cli.flags import add_flags, read_settings

if TYPE_CHECKING:
    from gridtrim.service.gateways.config import GatewayPlan


class GatewaySettings(LogSettings, EncodingSettings, NatsSettings):
    """The flags of `gridtrim gateway`, apart from those for HTTP."""

    config: Path = Field(description="the TOML file that lists the connections")
    grid: GridName | None = Field(None, description="the grid to feed (default: the file's)")
    jetstream: bool = Field(False, description="send each snapshot until the stream has stored it")
    record: Path | None = Field(None, description="add the snapshots to this recording")
    lists: bool = Field(
        False, alias="list", description="print each address that is heard, and publish nothing"
    )
    list_s: float = Field(5.0, gt=0, description="seconds for which --list listens")


class GatewayListenSettings(ListenSettings):
    """Where /healthz and /metrics are served."""

    port: int = Field(8010, ge=0, le=65_535, description="the HTTP port; 0 takes a free one")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, GatewaySettings, GatewayListenSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, GatewaySettings)
    http = HttpSettings(**dict(read_settings(arguments, GatewayListenSettings)), insecure=True)
    if not (options.nats or options.record or options.lists):
        raise InputError("give --nats, --record or --list")

    from gridtrim.service.gateways.config import read_config
    from gridtrim.service.monitoring.logs import configure_logs, log

    plan = read_config(options.config, options.encoding, not options.lists, options.grid)
    if options.lists:
        return _list(plan, options.list_s)

    from gridtrim.service.api.listener import ListenConfig
    from gridtrim.service.app.gateway import run_gateway
    from gridtrim.service.app.process import run_until_stopped
    from gridtrim.service.messaging.connection import NatsAddress

    address, listen = NatsAddress(options) if options.nats else None, ListenConfig(http)
    with ExitStack() as stack:
        record = stack.enter_context(_recording(options.record)) if options.record else None
        configure_logs(plan.config.grid, options.log_level)
        for note in plan.notes:
            log(logging.WARNING, "config_note", note)
        run_until_stopped(run_gateway(plan, listen, address, options.jetstream, record))
    log(logging.INFO, "stopped", "stopped")
    return None


def _recording(path: Path) -> BinaryIO:
    """Opened to add to it. A last line that a crash has cut is ended first."""
    try:
        if path.is_file() and path.stat().st_size:
            with path.open("r+b") as file:
                if not file.read(7).startswith(b'{"rtu":'):
                    raise InputError("this file is no recording; choose another --record", path)
                file.seek(-1, 2)
                file.write(b"\n" * (file.read(1) != b"\n"))
        return path.open("ab")
    except OSError as error:
        raise InputError(f"cannot be written: {error.strerror}", path) from None


def _list(plan: "GatewayPlan", seconds: float) -> None:
    import asyncio

    from gridtrim.service.gateways.listing import ListedAddress, list_addresses

    logging.basicConfig(format="gridtrim: %(message)s")
    for note in plan.notes:
        print_note(note)
    listed, failures = asyncio.run(list_addresses(plan, seconds))
    rows = [ListedAddress._fields, *(tuple(map(_cell, row)) for row in listed)]
    widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
    for row in rows:
        print("  ".join(map(str.ljust, row, widths)).rstrip())
    if failures:
        causes = "; ".join(f"{name} ({cause})" for name, cause in failures.items())
        raise GridtrimError(printable(f"nothing was heard from {causes}"))


def _cell(value: object) -> str:
    text = f"{value:.7g}" if isinstance(value, float) else "" if value is None else str(value)
    return printable(text) or "-"
