"""`gridtrim simulate`: write a simulated recording, with its points and the truth."""

import shlex
from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Literal

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.times import parse_time
from gridtrim.service.cli.console import print_note, printable, show_progress
from gridtrim.service.cli.flags import NetworkArgument, add_flags, read_settings

if TYPE_CHECKING:
    from gridtrim.service.gateways.config import Endpoint

FILES = ("points.csv", "snapshots.jsonl", "truth.jsonl")
NETWORK_FILE, GATEWAY_FILE = "network.json", "gateway.toml"
USUAL_FAULTS = ("gross", "rtu_zero", "switching", "load_trip")
# Any network with a breaker has a place for it.
SUBSTATION_FAULT = "breaker_false_open"


class SimulateSettings(NetworkArgument):
    """The flags of `gridtrim simulate`."""

    out: Path = Field(description=f"the folder for {', '.join(FILES)}")
    frames: int = Field(30, ge=1, description="scans to simulate")
    faults: tuple[str, ...] = Field(
        USUAL_FAULTS,
        description="planted in turn; clean plants none, and an unknown name lists them all",
    )
    plan: str = Field("typical", description="the metering: lean, typical or full")
    feed: Literal["ideal", "scada"] = Field(
        "ideal",
        description="scada adds steady bias, inexact impedances, deadbands, slow polls and taps",
    )
    cautious_sigmas: bool = Field(
        False, description="make the meters' errors 0.3 of what their sigmas say"
    )
    chronic: float = Field(
        0.0, ge=0, le=1, description="the share of the meters that are grossly wrong throughout"
    )
    pmus: float = Field(
        0.0, ge=0, le=1, description="the share of the buses with a PMU: an angle, and currents"
    )
    extra_meters: float = Field(
        0.0,
        ge=0,
        le=1,
        description="the share of the places with an ammeter, angle difference or grouped flow",
    )
    seed: int = Field(0, ge=0, description="the same seed gives the same files")
    start: str = Field("2026-01-05T08:00:00Z", description="the time of the first scan")
    substations: bool = Field(
        False, description=f"expand the buses into breakers, and write them to {NETWORK_FILE}"
    )
    day: int = Field(
        0, ge=0, le=3650, description="spread the frames over this day of a load curve, from 1"
    )
    miscalibrated: float = Field(
        0.0, ge=0, le=1, description="the share of the meters that are a few per cent off"
    )
    field_calibrated: Path | None = Field(
        None, description="a calibration plan, whose RTUs are not off"
    )
    gross: float = Field(
        0.0, ge=0, le=1, description="the share of each frame's analogs that is grossly wrong"
    )
    iec104: str | None = Field(
        None,
        description="then serve the frames in a loop, as IEC 104 stations at this PORT or "
        f"HOST:PORT, and write {GATEWAY_FILE}",
    )
    force: bool = Field(False, description="replace files that no simulation wrote")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, SimulateSettings)


def _spare_real_files(options: SimulateSettings) -> None:
    points, snapshots, truth = (options.out / name for name in FILES)
    network, remedy = options.out / NETWORK_FILE, "choose another --out, or pass --force"
    if not truth.exists() and (points.exists() or snapshots.exists()):
        cause = "it holds points or snapshots that were not simulated"
        raise InputError(f"{cause}; {remedy}", options.out)
    if options.iec104 and (options.out / GATEWAY_FILE).exists() and not truth.exists():
        raise InputError(f"it would be replaced; {remedy}", options.out / GATEWAY_FILE)
    is_input = network.resolve() == Path(options.network).resolve()
    if options.substations and network.exists() and (is_input or not truth.exists()):
        raise InputError(f"it would be replaced by the simulated substations; {remedy}", network)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, SimulateSettings)
    try:
        start = parse_time(options.start)
    except ValueError as error:
        raise InputError(f"{options.start!r} {error}", "--start") from None
    if options.gross and options.feed == "scada":
        cause = (
            "it spoils single frames, but the scada feed holds values; use --chronic or --faults"
        )
        raise InputError(cause, "--gross")
    if not options.force:
        _spare_real_files(options)

    endpoint = _station_endpoint(options.iec104) if options.iec104 else None

    import numpy as np

    from gridtrim.engine.formats.calibration import read_trusted
    from gridtrim.engine.formats.networks import load_network
    from gridtrim.engine.measurements.points import Points
    from gridtrim.engine.simulation.meter_errors import CAUTIOUS_NOISE
    from gridtrim.engine.simulation.miscalibration import Miscalibration
    from gridtrim.engine.simulation.recording import write_recording
    from gridtrim.engine.simulation.substations import expand

    def spoil(points: Points) -> Miscalibration:
        plan = options.field_calibrated
        nobody = np.zeros(len(points.name), bool)
        spared = read_trusted(plan, points, options.encoding)[1] if plan else nobody
        return Miscalibration(
            points, options.seed, options.miscalibrated, spared, options.gross, options.day
        )

    network = load_network(options.network, options.encoding)
    for note in network.notes:
        print_note(note)
    faults, source = list(options.faults), options.network
    if options.substations:
        network = network if network.switches.name else expand(network, options.seed)
        source = str(options.out / NETWORK_FILE)
        if "faults" not in options.model_fields_set:
            faults.insert(1, SUBSTATION_FAULT)
    if options.day and "faults" not in options.model_fields_set:
        faults = ["clean"]
    with show_progress("frames") as progress:
        write_recording(
            network,
            options.out,
            plan=options.plan,
            faults=faults,
            frames=options.frames,
            pmus=options.pmus,
            extra_meters=options.extra_meters,
            seed=options.seed,
            start=start,
            with_network=options.substations,
            day=options.day,
            feed=options.feed,
            noise=CAUTIOUS_NOISE if options.cautious_sigmas else 1.0,
            chronic=options.chronic,
            spoil=spoil if options.miscalibrated or options.gross else None,
            progress=lambda done: progress(done, done / options.frames),
        )
    points, snapshots, _ = (options.out / name for name in FILES)
    if endpoint:
        return _serve_stations(options.out, source, endpoint)
    replay = [source, "--points", str(points), "--snapshots", str(snapshots)]
    print(
        printable(f"Wrote {options.frames:,} simulated frames to {options.out}. To estimate them:")
    )
    print(printable(f"  gridtrim estimate {shlex.join(replay)}"))
    return None


def _station_endpoint(text: str) -> "Endpoint":
    from gridtrim.engine.formats.extras import import_extra
    from gridtrim.service.gateways.config import endpoint

    import_extra("hat.drivers.iec104", "iec104", "--iec104")
    try:
        return endpoint(f"127.0.0.1:{text}" if text.isdigit() else text, 2404)
    except InputError as error:
        raise InputError(error.cause, "--iec104") from None


def _serve_stations(folder: Path, network: str, endpoint: "Endpoint") -> None:
    from gridtrim.service.app.process import run_until_stopped
    from gridtrim.service.gateways.iec104.stations import SimulatedStations
    from gridtrim.service.model import grid_name

    points, snapshots, _ = (folder / name for name in FILES)
    stations, nats = SimulatedStations(points, snapshots), ["--nats", "nats://127.0.0.1:4222"]

    async def serve() -> None:
        async with await stations.listen(endpoint):
            stations.write_files(folder / GATEWAY_FILE, grid_name(network), endpoint)
            print(f"Serving simulated IEC 104 stations at {endpoint}. With nats-server, run:")
            for words in ["serve", network, "--points", points], ["gateway", folder / GATEWAY_FILE]:
                print(printable(f"  gridtrim {shlex.join(map(str, [*words, *nats]))}"), flush=True)
            await stations.play()

    run_until_stopped(serve())
