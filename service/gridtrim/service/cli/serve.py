"""`gridtrim serve`: the live service."""

import logging
import signal
from argparse import ArgumentParser, Namespace

from gridtrim.schemas import settings
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.history import HistorySettings
from gridtrim.service.cli.console import COMPILING, show_encoding_notes
from gridtrim.service.cli.flags import EstimationFiles, add_flags, read_settings


class ServeCommandSettings(
    HistorySettings,
    settings.FrameSettings,
    settings.MonitoringSettings,
    settings.StreamSettings,
    settings.NatsSettings,
    settings.HttpSettings,
    settings.ServeSettings,
    EstimationFiles,
):
    """The flags of `gridtrim serve`, apart from the estimator's."""


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ServeCommandSettings, EstimatorSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, ServeCommandSettings)
    estimation = read_settings(arguments, EstimatorSettings)
    if options.jetstream and not options.nats:
        raise InputError("name the NATS server with --nats", "--jetstream")

    from gridtrim.engine.warmup import compile_kernels, kernels_are_cached
    from gridtrim.service.api.listener import ListenConfig
    from gridtrim.service.app.lifecycle import reload_on_hangup, running
    from gridtrim.service.app.process import run_until_stopped
    from gridtrim.service.live.data_directory import open_data_directory
    from gridtrim.service.live.service import Service
    from gridtrim.service.messaging.connection import NatsAddress
    from gridtrim.service.model import LoadedModel, grid_name
    from gridtrim.service.monitoring.logs import configure_logs, log

    def read_model() -> LoadedModel:
        model = options.load()
        for note in model.network.notes:
            log(logging.WARNING, "network_note", note)
        return model

    async def serve(service: Service) -> None:
        async with running(service, listen, address, options):
            log(logging.INFO, "started", f"serving {listen.url}", url=listen.url, model=model.hash)
            await reload_on_hangup(service)

    if hasattr(signal, "SIGHUP"):
        signal.signal(signal.SIGHUP, signal.SIG_IGN)  # until there is a model to reload
    address, listen = NatsAddress(options) if options.nats else None, ListenConfig(options)
    configure_logs(options.grid or grid_name(options.network), options.log_level)
    show_encoding_notes(lambda note: log(logging.WARNING, "encoding_note", note))
    model, stale_s = read_model(), options.stale_scans * options.scan_s
    max_lag_s = options.max_lag(options.scan_s)
    with open_data_directory(model.grid, options.data) as directory:
        service = Service(
            model,
            estimation,
            options,
            stale_s,
            directory,
            read_model,
            options,
            max_lag_s,
            options.jetstream,
        )
        if not kernels_are_cached():
            log(logging.INFO, "compiling", COMPILING)
        compile_kernels()
        run_until_stopped(serve(service))
    log(logging.INFO, "stopped", "stopped")
