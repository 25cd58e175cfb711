"""`gridtrim compare`: several methods on the same frames of a recording."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings, Method
from gridtrim.service.cli.console import prepare_to_estimate, print_note, printable, show_progress
from gridtrim.service.cli.estimate import RecordingFiles
from gridtrim.service.cli.flags import add_flags, read_settings
from gridtrim.service.cli.output import open_output


class CompareSettings(RecordingFiles):
    """The flags of `gridtrim compare`, apart from the estimator's."""

    methods: tuple[Method, ...] = Field(
        ("lts", "wls", "lnr", "huber", "shgm"),
        min_length=1,
        description="without --truth, the others are measured against the first",
    )
    truth: Path | None = Field(None, description="the simulator's truth.jsonl for this recording")
    plot: Path | None = Field(None, description="draw each frame's errors and times here, as SVG")
    as_json: bool = Field(False, alias="json", description="print JSON in place of the table")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, CompareSettings, EstimatorSettings, but=("method", "coordinates"))


def run(arguments: Namespace) -> None:
    # It draws no map, so it ignores GRIDTRIM_COORDINATES.
    options = read_settings(arguments, CompareSettings).model_copy(update={"coordinates": None})
    estimation = read_settings(arguments, EstimatorSettings)
    if options.plot and options.plot.suffix.lower() != ".svg":
        raise InputError("the plot is an SVG file; end its name with .svg", options.plot)

    from gridtrim.service.pipeline.comparison.display import plot, table
    from gridtrim.service.pipeline.comparison.scoring import MethodComparison
    from gridtrim.service.pipeline.comparison.truth import TruthFile
    from gridtrim.service.pipeline.replay import open_replay

    model, remarks = options.load(), list[str]()
    inputs = options.inputs(options.snapshots, options.truth, options.calibration)
    with ExitStack() as stack:
        enter, path = stack.enter_context, options.truth
        truth = enter(closing(TruthFile(path, model, options.encoding))) if path else None
        scoring = enter(closing(MethodComparison(model, estimation, options.methods, truth)))
        replay = enter(open_replay(options.snapshots, model.points, options, remarks.append))
        picture = enter(open_output(options.plot, inputs)) if options.plot else None
        prepare_to_estimate()
        with show_progress("frames") as progress:
            for count, frame in enumerate(replay.frames(), 1):
                scoring.step(frame)
                progress(count, replay.share_read())
        comparison = scoring.comparison()
        if picture:
            picture.write(plot(comparison, scoring.methods).encode())
    for remark in (*model.network.notes, *remarks):
        print_note(remark)
    if options.as_json:
        print(comparison.model_dump_json())
    else:
        print(*map(printable, table(comparison)), sep="\n")
