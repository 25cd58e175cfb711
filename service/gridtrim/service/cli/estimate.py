"""`gridtrim estimate`: replay a recording through the service's own pipeline."""

from argparse import ArgumentParser, Namespace
from contextlib import ExitStack, closing
from pathlib import Path

from pydantic import Field

from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import FrameSettings, ReplaySettings
from gridtrim.service.cli.console import Progress, announce_compilation, printable, tell
from gridtrim.service.cli.flags import ModelFiles, add_flags, read_settings
from gridtrim.service.cli.output import check_distinct, replacing
from gridtrim.service.process import settle_process


class Files(ModelFiles):
    snapshots: Path = Field(description="the recording, as JSON Lines")
    out: Path | None = Field(
        None, description="write one result per line here, or to - (default: print a summary)"
    )
    export: Path | None = Field(None, description="write the last frame here, as a MATPOWER case")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, Files, EstimatorSettings, FrameSettings, ReplaySettings)


def run(arguments: Namespace) -> None:
    files, options = read_settings(arguments, Files), read_settings(arguments, ReplaySettings)
    estimation = read_settings(arguments, EstimatorSettings)
    framing = read_settings(arguments, FrameSettings)
    check_distinct(files.out, files.export)

    from gridtrim.engine.formats.export.matpower import export_case
    from gridtrim.engine.formats.networks import network_path
    from gridtrim.engine.warmup import compile_kernels
    from gridtrim.service.cli.digest import Digest
    from gridtrim.service.intake.recording import Recording
    from gridtrim.service.model import load_model
    from gridtrim.service.pipeline import Pipeline
    from gridtrim.service.replay import Replay

    model, digest = load_model(files.network, files.points, options.grid), Digest()
    for note in model.network.notes:
        tell(note)
    inputs = [network_path(files.network), Path(files.points), files.snapshots]
    with ExitStack() as last, ExitStack() as stack:
        # The results are kept even if the last frame has no state to export.
        case = last.enter_context(replacing(files.export, inputs)) if files.export else None
        recording = stack.enter_context(closing(Recording(files.snapshots)))
        out = stack.enter_context(replacing(files.out, inputs)) if files.out else None
        replay = Replay(recording, model.points, framing, options.keep_going)
        announce_compilation()
        compile_kernels()
        pipeline = stack.enter_context(closing(Pipeline(model, estimation)))
        progress = stack.enter_context(closing(Progress("frames")))
        settle_process()
        for frame in replay.frames():
            publication = pipeline.step(frame)
            if out:
                out.writelines((publication.result_json(), b"\n"))
            else:
                digest.add(publication)
            progress.update(publication.heading["seq"], recording.share_read())
        stack.close()
        if case and files.export:
            case.write(export_case(model.network, publication.estimate, files.export.stem).encode())
    for remark in replay.remarks():
        tell(remark)
    if not files.out and str(files.export) != "-":
        print(*map(printable, digest.lines()), sep="\n")
