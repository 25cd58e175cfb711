"""`gridtrim serve`: the live service."""

import logging
import signal
from argparse import ArgumentParser, Namespace

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.settings import (
    BusSettings,
    FrameSettings,
    HttpSettings,
    ServeSettings,
    StreamSettings,
    WatchSettings,
)
from gridtrim.service.cli.console import COMPILING
from gridtrim.service.cli.flags import MappedFiles, add_flags, read_settings


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, MappedFiles, ServeSettings, HttpSettings, BusSettings, StreamSettings)
    add_flags(parser, WatchSettings, EstimatorSettings, FrameSettings, HistorySettings)


def run(arguments: Namespace) -> None:
    files, options = read_settings(arguments, MappedFiles), read_settings(arguments, ServeSettings)
    http, bus = read_settings(arguments, HttpSettings), read_settings(arguments, BusSettings)
    stream, watch = (
        read_settings(arguments, StreamSettings),
        read_settings(arguments, WatchSettings),
    )
    estimation = read_settings(arguments, EstimatorSettings)
    framing = read_settings(arguments, FrameSettings)
    history = read_settings(arguments, HistorySettings)
    if stream.jetstream and not bus.nats:
        raise InputError("name the bus with --nats", "--jetstream")

    from gridtrim.engine.warmup import compile_kernels, kernels_are_cached
    from gridtrim.service.api.listener import Door
    from gridtrim.service.bus.connection import Address
    from gridtrim.service.live.home import home_of
    from gridtrim.service.live.lifecycle import reload_on_hangup, run_until_stopped, running
    from gridtrim.service.live.service import Service
    from gridtrim.service.logs import configure_logs, log
    from gridtrim.service.model import Model, load_model

    def read_model() -> Model:
        model = load_model(
            files.network, files.points, options.grid, files.coordinates, files.calibration
        )
        configure_logs(model.grid, watch.log_level)
        for note in model.network.notes:
            log(logging.WARNING, "network_note", note)
        return model

    async def serve(service: Service) -> None:
        async with running(service, door, address, stream):
            log(logging.INFO, "started", f"serving {door.url}", url=door.url, model=model.hash)
            await reload_on_hangup(service)

    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is a model to reload
    address, door = Address(bus) if bus.nats else None, Door(http)
    model, stale_s = read_model(), watch.stale_scans * framing.scan_s
    with home_of(model.grid, options.data) as home:
        service = Service(model, estimation, framing, stale_s, home, read_model, history)
        if not kernels_are_cached():
            log(logging.INFO, "compiling", COMPILING)
        compile_kernels()
        run_until_stopped(serve(service))
    log(logging.INFO, "stopped", "stopped")
