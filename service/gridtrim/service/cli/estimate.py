"""`gridtrim estimate`: replay a recording or a saved case through the service's own pipeline."""

from argparse import ArgumentParser, Namespace
from collections.abc import Generator
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings, ReplaySettings, Settings
from gridtrim.service.cli.console import (
    prepare_to_estimate,
    print_note,
    printable,
    show_progress,
)
from gridtrim.service.cli.flags import EstimationFiles, add_flags, flag, read_settings
from gridtrim.service.cli.output import check_distinct, open_output

if TYPE_CHECKING:
    from gridtrim.service.results.frame_result import FrameResult

Results = Generator["FrameResult", None, None]


class RecordingFiles(EstimationFiles):
    """A model's files, and a recording to replay."""

    snapshots: Path = Field(description="the recording, as JSON Lines or a historian's CSV")


class EstimateSettings(Settings):
    """The flags that only `gridtrim estimate` has."""

    case: Path | None = Field(
        None, description="a saved case, in place of NETWORK, --points and --snapshots"
    )
    out: Path | None = Field(
        None, description="write one result per line here, or to - (default: print a summary)"
    )
    export: Path | None = Field(None, description="write the last frame here, as a MATPOWER case")
    report: Path | None = Field(None, description="write a report here, as one HTML file")


def configure(parser: ArgumentParser) -> None:
    add_flags(
        parser, RecordingFiles, EstimateSettings, EstimatorSettings, FrameSettings, ReplaySettings
    )


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, EstimateSettings)
    estimation = read_settings(arguments, EstimatorSettings)
    check_distinct(options.out, options.export, options.report)
    if options.case:
        inputs, results = _of_case(arguments, options.case, estimation)
    else:
        inputs, results = _of_recording(arguments, estimation)
    _write(results, options, inputs)


def _of_recording(
    arguments: Namespace, estimation: EstimatorSettings
) -> tuple[list[Path], Results]:
    files, options = (
        read_settings(arguments, RecordingFiles),
        read_settings(arguments, ReplaySettings),
    )
    framing = read_settings(arguments, FrameSettings)

    from gridtrim.engine.formats.networks import network_path
    from gridtrim.service.intake.recording import Recording
    from gridtrim.service.model import load_model
    from gridtrim.service.pipeline.pipeline import Pipeline
    from gridtrim.service.pipeline.replay import Replay

    model = load_model(
        files.network, files.points, options.grid, files.coordinates, files.calibration
    )
    for note in model.network.notes:
        print_note(note)

    def results() -> Results:
        with closing(Recording(files.snapshots, options)) as recording:
            replay = Replay(recording, model.points, framing, options.keep_going)
            prepare_to_estimate()
            with (
                show_progress("frames") as progress,
                closing(Pipeline(model, estimation)) as pipeline,
            ):
                for count, frame in enumerate(replay.frames(), 1):
                    yield pipeline.step(frame)
                    progress(count, recording.share_read())
        for remark in replay.remarks():
            print_note(remark)

    given = filter(None, (files.snapshots, files.coordinates, files.calibration))
    return [network_path(files.network), Path(files.points), *given], results()


def _of_case(
    arguments: Namespace, path: Path, flags: EstimatorSettings
) -> tuple[list[Path], Results]:
    for name in (*RecordingFiles.model_fields, *FrameSettings.model_fields, "grid"):
        if hasattr(arguments, name):
            raise InputError(
                f"a case holds its own model and frames; leave out {flag(name)}", "--case"
            )

    from gridtrim.service.history.case_replay import (
        can_resume,
        merge_settings,
        read_case,
        replay_case,
    )

    case = read_case(path)
    estimation = merge_settings(case.settings, flags)
    if not can_resume(case, estimation):
        print_note(
            "With other pseudo-measurements the saved state does not fit: starting without it."
        )

    def results() -> Results:
        prepare_to_estimate()
        with show_progress("frames") as progress:
            for count, result in enumerate(replay_case(case, estimation), 1):
                yield result
                progress(count, count / len(case.frames))

    return [path], results()


def _write(results: Results, options: EstimateSettings, inputs: list[Path]) -> None:
    from gridtrim.engine.formats.export.matpower import export_case
    from gridtrim.service.cli.summary import ReplaySummary

    summary, report, export = ReplaySummary(), None, options.export
    if options.report:
        from gridtrim.service.dashboard.report import ReplayReport

        report = ReplayReport()
    with ExitStack() as last, ExitStack() as stack:
        # The results are kept even if the last frame has no state to export.
        solved = last.enter_context(open_output(export, inputs)) if export else None
        out = stack.enter_context(open_output(options.out, inputs)) if options.out else None
        page = stack.enter_context(open_output(options.report, inputs)) if options.report else None
        for result in stack.enter_context(closing(results)):
            if report:
                report.add(result)
            if out:
                out.writelines((result.result_json(), b"\n"))
            else:
                summary.add(result)
        if page and report:
            page.write(report.html())
        stack.close()
        if solved and export:
            network = result.model.network
            solved.write(export_case(network, result.estimate, export.stem).encode())
    if not options.out and "-" not in (str(export), str(options.report)):
        print(*map(printable, summary.lines()), sep="\n")
