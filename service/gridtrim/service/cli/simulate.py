"""`gridtrim simulate`: write a simulated recording, with its points and the truth."""

import shlex
from argparse import ArgumentParser, Namespace
from contextlib import closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import parse_time
from gridtrim.service.cli.console import Progress, printable, tell
from gridtrim.service.cli.flags import NetworkArgument, add_flags, read_settings

FILES = ("points.csv", "snapshots.jsonl", "truth.jsonl")


class SimulateSettings(NetworkArgument):
    out: Path = Field(description=f"the folder for {', '.join(FILES)}")
    frames: int = Field(30, ge=1, description="scans to simulate")
    faults: tuple[str, ...] = Field(
        ("gross", "rtu_zero", "switching", "load_trip"),
        description="planted in turn; clean plants none, and an unknown name lists them all",
    )
    plan: str = Field("typical", description="the metering: lean, typical or full")
    seed: int = Field(0, ge=0, description="the same seed gives the same files")
    start: str = Field("2026-01-05T08:00:00Z", description="the time of the first scan")
    force: bool = Field(False, description="replace files that no simulation wrote")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, SimulateSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, SimulateSettings)
    try:
        start = parse_time(options.start)
    except ValueError as error:
        raise InputError(f"{options.start!r} {error}", "--start") from None
    points, snapshots, truth = (options.out / name for name in FILES)
    if not options.force and not truth.exists() and (points.exists() or snapshots.exists()):
        cause = "it holds points or snapshots that were not simulated"
        raise InputError(f"{cause}; choose another --out, or pass --force", options.out)

    from gridtrim.engine.formats.networks import load_network
    from gridtrim.engine.simulation.recording import write_recording

    network = load_network(options.network)
    for note in network.notes:
        tell(note)
    with closing(Progress("frames")) as progress:
        write_recording(
            network,
            options.out,
            plan=options.plan,
            faults=list(options.faults),
            frames=options.frames,
            seed=options.seed,
            start=start,
            progress=lambda done: progress.update(done, done / options.frames),
        )
    replay = [options.network, "--points", str(points), "--snapshots", str(snapshots)]
    print(
        printable(f"Wrote {options.frames:,} simulated frames to {options.out}. To estimate them:")
    )
    print(printable(f"  gridtrim estimate {shlex.join(replay)}"))
