"""`gridtrim serve`: the live service."""

import logging
import signal
from argparse import ArgumentParser, Namespace

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.schemas.settings import (
    FrameSettings,
    HttpSettings,
    MonitoringSettings,
    NatsSettings,
    ServeSettings,
    StreamSettings,
)
from gridtrim.service.cli.console import COMPILING
from gridtrim.service.cli.flags import EstimationFiles, add_flags, read_settings


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, EstimationFiles, ServeSettings, HttpSettings, NatsSettings, StreamSettings)
    add_flags(parser, MonitoringSettings, EstimatorSettings, FrameSettings, HistorySettings)


def run(arguments: Namespace) -> None:
    files = read_settings(arguments, EstimationFiles)
    options = read_settings(arguments, ServeSettings)
    http, messaging = read_settings(arguments, HttpSettings), read_settings(arguments, NatsSettings)
    stream = read_settings(arguments, StreamSettings)
    monitoring = read_settings(arguments, MonitoringSettings)
    estimation = read_settings(arguments, EstimatorSettings)
    framing = read_settings(arguments, FrameSettings)
    history = read_settings(arguments, HistorySettings)
    if stream.jetstream and not messaging.nats:
        raise InputError("name the NATS server with --nats", "--jetstream")

    from gridtrim.engine.warmup import compile_kernels, kernels_are_cached
    from gridtrim.service.api.listener import ListenConfig
    from gridtrim.service.app.lifecycle import reload_on_hangup, run_until_stopped, running
    from gridtrim.service.live.data_directory import open_data_directory
    from gridtrim.service.live.service import Service
    from gridtrim.service.messaging.connection import NatsAddress
    from gridtrim.service.model import LoadedModel, load_model
    from gridtrim.service.monitoring.logs import configure_logs, log

    def read_model() -> LoadedModel:
        model = load_model(
            files.network, files.points, options.grid, files.coordinates, files.calibration
        )
        configure_logs(model.grid, monitoring.log_level)
        for note in model.network.notes:
            log(logging.WARNING, "network_note", note)
        return model

    async def serve(service: Service) -> None:
        async with running(service, listen, address, stream):
            log(logging.INFO, "started", f"serving {listen.url}", url=listen.url, model=model.hash)
            await reload_on_hangup(service)

    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is a model to reload
    address, listen = NatsAddress(messaging) if messaging.nats else None, ListenConfig(http)
    model, stale_s = read_model(), monitoring.stale_scans * framing.scan_s
    with open_data_directory(model.grid, options.data) as directory:
        service = Service(model, estimation, framing, stale_s, directory, read_model, history)
        if not kernels_are_cached():
            log(logging.INFO, "compiling", COMPILING)
        compile_kernels()
        run_until_stopped(serve(service))
    log(logging.INFO, "stopped", "stopped")
