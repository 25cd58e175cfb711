"""`gridtrim compare`: several methods on the same frames of a recording."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings, Method
from gridtrim.schemas.settings import FrameSettings, ReplaySettings, Settings
from gridtrim.service.cli.console import prepare_to_estimate, print_note, printable, show_progress
from gridtrim.service.cli.estimate import RecordingFiles
from gridtrim.service.cli.flags import add_flags, read_settings
from gridtrim.service.cli.output import open_output


class CompareSettings(Settings):
    """The flags that only `gridtrim compare` has."""

    methods: tuple[Method, ...] = Field(
        ("lts", "wls", "lnr", "huber", "shgm"),
        min_length=1,
        description="without --truth, the others are measured against the first",
    )
    truth: Path | None = Field(None, description="the simulator's truth.jsonl for this recording")
    plot: Path | None = Field(None, description="draw each frame's errors and times here, as SVG")
    as_json: bool = Field(False, alias="json", description="print JSON in place of the table")


def configure(parser: ArgumentParser) -> None:
    models = RecordingFiles, CompareSettings, EstimatorSettings, FrameSettings, ReplaySettings
    add_flags(parser, *models, but=("method", "coordinates"))


def run(arguments: Namespace) -> None:
    files, options = (
        read_settings(arguments, RecordingFiles),
        read_settings(arguments, CompareSettings),
    )
    estimation = read_settings(arguments, EstimatorSettings)
    framing = read_settings(arguments, FrameSettings)
    replaying = read_settings(arguments, ReplaySettings)
    if options.plot and options.plot.suffix.lower() != ".svg":
        raise InputError("the plot is an SVG file; end its name with .svg", options.plot)

    from gridtrim.engine.formats.networks import network_path
    from gridtrim.service.intake.recording import Recording
    from gridtrim.service.model import load_model
    from gridtrim.service.pipeline.comparison.display import plot, table
    from gridtrim.service.pipeline.comparison.scoring import MethodComparison
    from gridtrim.service.pipeline.comparison.truth import TruthFile
    from gridtrim.service.pipeline.replay import Replay

    model = load_model(files.network, files.points, replaying.grid, calibration=files.calibration)
    inputs = [network_path(files.network), Path(files.points), files.snapshots]
    with ExitStack() as stack:
        enter = stack.enter_context
        truth = enter(closing(TruthFile(options.truth, model))) if options.truth else None
        scoring = enter(closing(MethodComparison(model, estimation, options.methods, truth)))
        recording = enter(closing(Recording(files.snapshots, replaying)))
        inputs += filter(None, [options.truth, files.calibration])
        picture = enter(open_output(options.plot, inputs)) if options.plot else None
        replay = Replay(recording, model.points, framing, replaying.keep_going)
        prepare_to_estimate()
        with show_progress("frames") as progress:
            for count, frame in enumerate(replay.frames(), 1):
                scoring.step(frame)
                progress(count, recording.share_read())
        comparison = scoring.comparison()
        if picture:
            picture.write(plot(comparison, scoring.compared_methods).encode())
    for remark in (*model.network.notes, *replay.remarks()):
        print_note(remark)
    if options.as_json:
        print(comparison.model_dump_json())
    else:
        print(*map(printable, table(comparison)), sep="\n")
