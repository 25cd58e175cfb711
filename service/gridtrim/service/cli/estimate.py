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
from gridtrim.service.cli.console import Progress, announce_compilation, printable, tell
from gridtrim.service.cli.flags import MappedFiles, add_flags, flag, read_settings
from gridtrim.service.cli.output import check_distinct, replacing
from gridtrim.service.process import settle_process

if TYPE_CHECKING:
    from gridtrim.service.publication import Publication

Results = Generator["Publication", None, None]


class Files(MappedFiles):
    snapshots: Path = Field(description="the recording, as JSON Lines or a historian's CSV")


class Options(Settings):
    case: Path | None = Field(
        None, description="a saved case, in place of NETWORK, --points and --snapshots"
    )
    out: Path | None = Field(
        None, description="write one result per line here, or to - (default: print a summary)"
    )
    export: Path | None = Field(None, description="write the last frame here, as a MATPOWER case")
    report: Path | None = Field(None, description="write a report here, as one HTML file")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, Files, Options, EstimatorSettings, FrameSettings, ReplaySettings)


def run(arguments: Namespace) -> None:
    options, estimation = (
        read_settings(arguments, Options),
        read_settings(arguments, EstimatorSettings),
    )
    check_distinct(options.out, options.export, options.report)
    if options.case:
        inputs, results = _of_case(arguments, options.case, estimation)
    else:
        inputs, results = _of_recording(arguments, estimation)
    _write(results, options, inputs)


def _of_recording(
    arguments: Namespace, estimation: EstimatorSettings
) -> tuple[list[Path], Results]:
    files, options = read_settings(arguments, Files), read_settings(arguments, ReplaySettings)
    framing = read_settings(arguments, FrameSettings)

    from gridtrim.engine.formats.networks import network_path
    from gridtrim.service.intake.recording import Recording
    from gridtrim.service.model import load_model
    from gridtrim.service.pipeline import Pipeline
    from gridtrim.service.replay import Replay

    model = load_model(
        files.network, files.points, options.grid, files.coordinates, files.calibration
    )
    for note in model.network.notes:
        tell(note)

    def results() -> Results:
        with closing(Recording(files.snapshots, options)) as recording:
            replay = Replay(recording, model.points, framing, options.keep_going)
            with estimating() as progress, closing(Pipeline(model, estimation)) as pipeline:
                for count, frame in enumerate(replay.frames(), 1):
                    yield pipeline.step(frame)
                    progress.update(count, recording.share_read())
        for remark in replay.remarks():
            tell(remark)

    given = filter(None, (files.snapshots, files.coordinates, files.calibration))
    return [network_path(files.network), Path(files.points), *given], results()


def _of_case(
    arguments: Namespace, path: Path, flags: EstimatorSettings
) -> tuple[list[Path], Results]:
    for name in (*Files.model_fields, *FrameSettings.model_fields, "grid"):
        if hasattr(arguments, name):
            raise InputError(
                f"a case holds its own model and frames; leave out {flag(name)}", "--case"
            )

    from gridtrim.service.history.reopen import can_resume, overridden, read_case, replayed

    case = read_case(path)
    estimation = overridden(case.settings, flags)
    if not can_resume(case, estimation):
        tell("With other pseudo-measurements the saved state does not fit: starting without it.")

    def results() -> Results:
        with estimating() as progress:
            for count, publication in enumerate(replayed(case, estimation), 1):
                yield publication
                progress.update(count, count / len(case.shots))

    return [path], results()


def estimating() -> "closing[Progress]":
    from gridtrim.engine.warmup import compile_kernels

    announce_compilation()
    compile_kernels()
    settle_process()
    return closing(Progress("frames"))


def _write(results: Results, options: Options, inputs: list[Path]) -> None:
    from gridtrim.engine.formats.export.matpower import export_case
    from gridtrim.service.cli.digest import Digest

    digest, report, export = Digest(), None, options.export
    if options.report:
        from gridtrim.service.dashboard.report import Report

        report = Report()
    with ExitStack() as last, ExitStack() as stack:
        # The results are kept even if the last frame has no state to export.
        solved = last.enter_context(replacing(export, inputs)) if export else None
        out = stack.enter_context(replacing(options.out, inputs)) if options.out else None
        page = stack.enter_context(replacing(options.report, inputs)) if options.report else None
        for publication in stack.enter_context(closing(results)):
            if report:
                report.add(publication)
            if out:
                out.writelines((publication.result_json(), b"\n"))
            else:
                digest.add(publication)
        if page and report:
            page.write(report.html())
        stack.close()
        if solved and export:
            network = publication.model.network
            solved.write(export_case(network, publication.estimate, export.stem).encode())
    if not options.out and "-" not in (str(export), str(options.report)):
        print(*map(printable, digest.lines()), sep="\n")
