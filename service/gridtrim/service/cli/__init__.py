"""The command line. Each command is a module of its name, with `configure` and `run`.

A command imports the engine inside `run`, so that help and usage errors come at once.
"""

import argparse
import gc
import os
import sys
import warnings
from collections.abc import Sequence
from importlib import import_module
from typing import NoReturn

from gridtrim.schemas.errors import GridtrimError, InputError
from gridtrim.service.app.process import YOUNG_OBJECTS
from gridtrim.service.cli.console import print_note, show_encoding_notes

COMMANDS = {
    "demo": "run the service on a simulated feed that plants faults",
    "check": "audit a points file: mistakes, weak places and meters to add",
    "parameters": "say which taps and impedances the meters can identify",
    "estimate": "estimate every frame of a recording",
    "compare": "run several methods on the same frames of a recording",
    "calibrate": "plan the field calibration of a few RTUs, and fit the other meters' curves",
    "serve": "estimate live: snapshots in on NATS or HTTP, results out on both",
    "replica": "serve REST from the results that are published on NATS",
    "gateway": "read IEC 104, DNP3 and C37.118 connections, and publish snapshots on NATS",
    "feed": "play a recording onto NATS",
    "simulate": "write a simulated recording, with its points and the truth",
    "convert": "write a network in gridtrim's own format, and a points file to fill in",
    "schema": "print the JSON Schema of gridtrim's network format",
}
INTERRUPTED = 130  # as a shell reports Ctrl-C


class _Parser(argparse.ArgumentParser):
    """An argument parser that raises `InputError` instead of exiting."""

    def error(self, message: str) -> NoReturn:
        raise InputError(f"{message}; see {self.prog} --help")


def _parser(chosen: str | None) -> argparse.ArgumentParser:
    parser = _Parser(prog="gridtrim", description="A real-time power grid state estimator.")
    parser.add_argument("--version", action="store_true", help="show the version and exit")
    commands = parser.add_subparsers(dest="command", metavar="COMMAND")
    for name, summary in COMMANDS.items():
        epilog = "Each flag is also a variable: --some-name is GRIDTRIM_SOME_NAME. The flag wins."
        command = commands.add_parser(
            name, help=summary, description=summary, epilog=epilog, allow_abbrev=False
        )
        if name == chosen:
            import_module(f"{__name__}.{name}").configure(command)
    return parser


def _dispatch(words: Sequence[str]) -> None:
    parser = _parser(words[0] if words else None)
    arguments = parser.parse_args(words)
    if arguments.version:
        from importlib.metadata import version

        print(f"gridtrim {version('gridtrim')}")
    elif arguments.command is None:
        parser.error(f"name a command: {', '.join(COMMANDS)}")
    else:
        with warnings.catch_warnings():
            show_encoding_notes(print_note)
            import_module(f"{__name__}.{arguments.command}").run(arguments)


def main(words: Sequence[str] | None = None) -> int:
    gc.set_threshold(YOUNG_OBJECTS)  # or collections take a tenth of the time of the imports
    try:
        _dispatch(sys.argv[1:] if words is None else words)
    except BrokenPipeError:
        # The reader has closed the pipe. Without this, Python reports it again on exit.
        os.dup2(os.open(os.devnull, os.O_WRONLY), sys.stdout.fileno())
        return 1
    except (GridtrimError, OSError) as error:
        print(f"gridtrim: {error}", file=sys.stderr)
        return 2 if isinstance(error, InputError) else 1
    except KeyboardInterrupt:
        return INTERRUPTED
    return 0
