"""`gridtrim check`: audit a points file against its network, and against a recording."""

from argparse import ArgumentParser, Namespace
from pathlib import Path
from typing import TYPE_CHECKING

from pydantic import Field

from gridtrim.schemas.audit import DEFAULT_ADVICE, Check
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.cli.console import announce_compilation, print_note, printable
from gridtrim.service.cli.flags import ModelFiles, add_flags, read_settings

if TYPE_CHECKING:
    pass

MAX_ADVICE = 1000  # each meter costs a pass over the grid


class CheckSettings(ReplaySettings, ModelFiles):
    """The flags of `gridtrim check`."""

    snapshots: Path | None = Field(
        None, description="a recording, to find reversed, scaled, misplaced and swapped points"
    )
    corrected: Path | None = Field(None, description="write the points file put right, as CSV")
    add: int = Field(DEFAULT_ADVICE, ge=0, le=MAX_ADVICE, description="how many meters to advise")
    as_json: bool = Field(False, alias="json", description="print everything, as one JSON object")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, CheckSettings)


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, CheckSettings)
    if options.corrected and not options.snapshots:
        raise InputError("the corrections come from a recording; give --snapshots", "--corrected")

    from gridtrim.engine.adequacy.audit import audit, strengths
    from gridtrim.engine.adequacy.mistakes import find_mistakes
    from gridtrim.engine.adequacy.nominal import prepare_nominal
    from gridtrim.engine.formats.stored_state import import_report
    from gridtrim.engine.problem.model import GridModel
    from gridtrim.engine.warmup import compile_kernels
    from gridtrim.service.cli.check_files import CheckedFiles
    from gridtrim.service.cli.check_report import report_lines

    files = CheckedFiles(options)
    for note in (*files.network.notes, *import_report(files.network), *files.position_notes()):
        print_note(note)
    announce_compilation()
    compile_kernels()
    loaded = files.model
    matching = (
        files.match(recording, options, options.corrected)
        if (recording := options.snapshots)
        else None
    )
    model = GridModel(loaded.network, loaded.points, EstimatorSettings())
    prepared = prepare_nominal(model)
    check = Check(
        grid=loaded.grid,
        model=loaded.hash,
        bus_count=len(prepared.observed.live),
        point_count=len(loaded.points.name),
        mistakes=find_mistakes(model, prepared),
        subsystems=strengths(prepared.problem),
        matching=matching,
        **dict(audit(model, prepared, options.add)),
    )
    if options.as_json:
        print(check.model_dump_json())
    else:
        print(*map(printable, report_lines(check)), sep="\n")
