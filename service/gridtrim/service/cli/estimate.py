"""`gridtrim estimate`: replay a recording or a saved case through the service's own pipeline."""

from argparse import ArgumentParser, Namespace
from collections.abc import Callable, Generator, Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import RecordingSettings, ReplaySettings, Settings
from gridtrim.schemas.tables import DEFAULT_TABLES, TableName
from gridtrim.service.cli.console import prepare_to_estimate, print_note, printable, show_progress
from gridtrim.service.cli.flags import EstimationFiles, add_flags, flag, read_settings
from gridtrim.service.cli.output import check_distinct, open_output

if TYPE_CHECKING:
    from gridtrim.service.results.frame_result import FrameResult

Results = Generator["FrameResult", None, None]


class RecordingFiles(ReplaySettings, EstimationFiles):
    """A model's files, a recording, and how that is replayed."""

    snapshots: Path = Field(description="the recording, as JSON Lines or a historian's CSV")


class EstimateSettings(Settings):
    """The flags that only `gridtrim estimate` has."""

    case: Path | None = Field(
        None, description="a saved case, in place of NETWORK, --points and --snapshots"
    )
    out: Path | None = Field(
        None,
        description="write the results here: as a table to .parquet or .csv, else one JSON result "
        "per line; - is standard output (default: print a summary)",
    )
    tables: tuple[TableName, ...] = Field(
        DEFAULT_TABLES, min_length=1, description="what a .parquet or .csv file holds"
    )
    export: Path | None = Field(
        None, description="write the last frame here: .m, .raw, .xiidm, or .json for pandapower"
    )
    report: Path | None = Field(None, description="write a report here, as one HTML file")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, RecordingFiles, EstimateSettings, EstimatorSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, EstimateSettings)
    estimation = read_settings(arguments, EstimatorSettings)
    check_distinct(options.out, options.export, options.report)
    if options.case:
        inputs, results, estimation = _of_case(arguments, options.case, estimation)
    else:
        inputs, results = _of_recording(arguments, estimation)
    _write(results, options, inputs, estimation.deviations)


def _of_recording(
    arguments: Namespace, estimation: EstimatorSettings
) -> tuple[list[Path], Results]:
    files = read_settings(arguments, RecordingFiles)

    from gridtrim.service.pipeline.pipeline import Pipeline
    from gridtrim.service.pipeline.replay import open_replay

    model = files.load()
    for note in model.network.notes:
        print_note(note)

    def results() -> Results:
        with open_replay(files.snapshots, model.points, files, print_note) as replay:
            prepare_to_estimate()
            pipeline = Pipeline(model, estimation)
            with closing(pipeline), show_progress("frames") as progress:
                for count, frame in enumerate(replay.frames(), 1):
                    yield pipeline.replay(frame)
                    progress(count, replay.share_read())

    return files.inputs(files.snapshots, files.coordinates, files.calibration), results()


def _of_case(
    arguments: Namespace, path: Path, flags: EstimatorSettings
) -> tuple[list[Path], Results, EstimatorSettings]:
    for name in RecordingFiles.model_fields:
        if hasattr(arguments, name) and name not in RecordingSettings.model_fields:
            cause = f"a case holds its own model and frames; leave out {flag(name)}"
            raise InputError(cause, "--case")

    from gridtrim.service.history import case_replay

    case = case_replay.read_case(path)
    estimation = case_replay.merge_settings(case.settings, flags)
    if not case_replay.can_resume(case, estimation):
        print_note(
            "With other pseudo-measurements the saved state does not fit: starting without it."
        )

    def results() -> Results:
        prepare_to_estimate()
        with show_progress("frames") as progress:
            for count, result in enumerate(case_replay.replay_case(case, estimation), 1):
                yield result
                progress(count, count / len(case.frames))

    return [path], results(), estimation


@contextmanager
def _open_results(
    path: Path, options: EstimateSettings, inputs: list[Path], deviations: bool
) -> Iterator[Callable[["FrameResult"], None]]:
    """A function that writes a result, in the format that the extension names."""
    from gridtrim.service.results.columns import frame_tables
    from gridtrim.service.results.table_files import is_table_file, open_table

    with open_output(path, inputs) as file:
        if is_table_file(path):
            with closing(open_table(file, path, options.tables, deviations)) as table:
                yield lambda result: table.add(frame_tables(result, options.tables))
        else:
            yield lambda result: file.writelines((result.result_json(), b"\n"))


def _write(
    results: Results, options: EstimateSettings, inputs: list[Path], deviations: bool
) -> None:
    from gridtrim.engine.formats.export.files import check_extra, export_case
    from gridtrim.service.cli.summary import ReplaySummary
    from gridtrim.service.results.table_files import is_table_file

    if "tables" in options.model_fields_set and not (options.out and is_table_file(options.out)):
        raise InputError("it needs an --out that ends in .parquet or .csv", "--tables")
    summary, report, export = ReplaySummary(), None, options.export
    if export:
        check_extra(export)
    if options.report:
        from gridtrim.service.dashboard.report import ReplayReport

        report = ReplayReport()
    with ExitStack() as last, ExitStack() as stack:
        # The results are kept even if the last frame has no state to export.
        solved = last.enter_context(open_output(export, inputs)) if export else None
        add: Callable[[FrameResult], None] = summary.add
        if options.out:
            add = stack.enter_context(_open_results(options.out, options, inputs, deviations))
        page = stack.enter_context(open_output(options.report, inputs)) if options.report else None
        for result in stack.enter_context(closing(results)):
            if report:
                report.add(result)
            add(result)
        if page and report:
            page.write(report.html())
        stack.close()
        if solved and export:
            solved.write(export_case(result.model.network, result.estimate, export))
    if not options.out and "-" not in (str(export), str(options.report)):
        print(*map(printable, summary.lines()), sep="\n")
