"""`gridtrim serve`: the live service."""

import logging
from argparse import ArgumentParser, Namespace

from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings, ServeSettings
from gridtrim.service.cli.console import COMPILING
from gridtrim.service.cli.flags import ModelFiles, add_flags, read_settings


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ModelFiles, ServeSettings, EstimatorSettings, FrameSettings)


def run(arguments: Namespace) -> None:
    files, options = read_settings(arguments, ModelFiles), read_settings(arguments, ServeSettings)
    estimation = read_settings(arguments, EstimatorSettings)
    framing = read_settings(arguments, FrameSettings)

    import asyncio

    from gridtrim.engine.warmup import compile_kernels, kernels_are_cached
    from gridtrim.service.api.listener import bind, url_of
    from gridtrim.service.bus.connection import Address
    from gridtrim.service.live.lifecycle import run_until_stopped, running
    from gridtrim.service.live.service import Service
    from gridtrim.service.logs import configure_logs, log
    from gridtrim.service.model import load_model

    token = options.token.get_secret_value().strip() if options.token else None
    bus = Address(options.nats) if options.nats else None
    listener = bind(options.host, options.port, beyond_loopback=bool(token) or options.insecure)
    model = load_model(files.network, files.points, options.grid)
    configure_logs(model.grid, options.log_level)
    for note in model.network.notes:
        log(logging.WARNING, "network_note", note)
    if not kernels_are_cached():
        log(logging.INFO, "compiling", COMPILING)
    compile_kernels()
    service = Service(model, estimation, framing, options.stale_scans * framing.scan_s)

    async def serve() -> None:
        async with running(service, listener, bus, token):
            url = url_of(listener)
            log(logging.INFO, "started", f"serving {url}", url=url, model=model.hash)
            await asyncio.Event().wait()

    run_until_stopped(serve())
    log(logging.INFO, "stopped", "stopped")
