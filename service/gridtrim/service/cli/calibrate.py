"""`gridtrim calibrate`: plan the field work, and fit every other meter's curve."""

import itertools
from argparse import ArgumentParser, Namespace
from contextlib import ExitStack
from pathlib import Path
from typing import Literal

from pydantic import Field

from gridtrim.schemas.calibration import Calibration, Plan
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import ReplaySettings
from gridtrim.service.cli.console import prepare_to_estimate, print_note, printable, show_progress
from gridtrim.service.cli.flags import ModelFiles, add_flags, read_settings
from gridtrim.service.cli.output import check_distinct, open_output

LISTED = 10


class PlanSettings(ModelFiles):
    """The flags of `gridtrim calibrate plan`."""

    out: Path | None = Field(None, description="write the plan here, or to - (default: only print)")
    stations: Path | None = Field(
        None, description="a table of rtu, cost and state (calibrated or unvisitable)"
    )
    zero_injections: bool = Field(True, description="let zero injections stand in for meters")
    time_limit_s: float = Field(40, gt=0, le=86_400, description="for the search")


class FitSettings(ReplaySettings, ModelFiles):
    """The flags of `gridtrim calibrate fit`."""

    snapshots: Path | None = Field(None, description="the recording")
    history: Path | None = Field(
        None, description="a service's data folder, in place of --snapshots"
    )
    days: float | None = Field(
        None, gt=0, description="use only so many of the history's last days"
    )
    plan: Path = Field(description="the plan, whose RTUs have been calibrated in the field")
    out: Path = Field(description="write the curves here")
    report: Path | None = Field(None, description="write each meter's curve over its data, as HTML")
    frames: int = Field(3000, ge=30, le=100_000, description="the most to use, evenly spread")
    voltage_test: Literal["winsorised", "friedman"] = Field(
        "winsorised", description="which voltage meters of one bus agree"
    )
    tolerance_pu: float = Field(0.002, gt=0, description="within which they do")


def configure(parser: ArgumentParser) -> None:
    steps = parser.add_subparsers(dest="step", metavar="STEP", required=True)
    for name, summary, model in (
        ("plan", "choose the RTUs to calibrate in the field", PlanSettings),
        ("fit", "fit the other meters' curves", FitSettings),
    ):
        step = steps.add_parser(name, help=summary, description=summary, allow_abbrev=False)
        add_flags(step, model)


def run(arguments: Namespace) -> None:
    (_plan if arguments.step == "plan" else _fit)(arguments)


def _say(lines: list[str], *outputs: Path | None) -> None:
    if "-" not in map(str, outputs):
        print(*map(printable, lines), sep="\n")


def _plan(arguments: Namespace) -> None:
    options = read_settings(arguments, PlanSettings)

    import numpy as np

    from gridtrim.engine.calibration.plan import make_plan
    from gridtrim.engine.formats.calibration import read_costs, readable_json

    model = options.load()
    rtus, stations = len(model.points.rtu_names), options.stations
    cost = read_costs(stations, model.points, options.encoding) if stations else np.ones(rtus)
    with ExitStack() as stack:
        inputs = options.inputs(options.stations)
        out = stack.enter_context(open_output(options.out, inputs)) if options.out else None
        plan = make_plan(
            model.network, model.points, cost, options.zero_injections, options.time_limit_s
        )
        if out:
            out.write(readable_json(plan))
    _say(_plan_in_words(plan, rtus), options.out)


def _plan_in_words(plan: Plan, rtus: int) -> list[str]:
    is_least = plan.cost <= plan.bound + 1e-6
    proof = "No plan is cheaper." if is_least else f"None costs under {plan.bound:g}."
    count = f"{len(plan.field):,} of {rtus:,} RTUs"
    lines = [f"Calibrate {count} in the field, at a cost of {plan.cost:g}. {proof}"]
    lines += [f"  {', '.join(plan.field)}"] * bool(plan.field)
    lines += [f"Step {k}: {len(wave):,} more follow." for k, wave in enumerate(plan.order, 1)]
    if plan.unreached:
        lines.append(
            f"No plan reaches {len(plan.unreached):,} meters, such as {plan.unreached[0]}."
        )
    return lines


def _fit(arguments: Namespace) -> None:
    options = read_settings(arguments, FitSettings)
    if (options.snapshots is None) == (options.history is None):
        raise InputError("give either --snapshots or --history")
    check_distinct(options.out, options.report)

    from gridtrim.engine.calibration.fit import PASSES, calibrate
    from gridtrim.engine.formats.calibration import read_trusted, readable_json
    from gridtrim.service.dashboard.calibration_report import calibration_report
    from gridtrim.service.history.sampling import from_history, from_recording

    model = options.load()
    plan, trusted = read_trusted(options.plan, model.points, options.encoding)
    with ExitStack() as stack:
        inputs = options.inputs(options.snapshots, options.plan)
        out = stack.enter_context(open_output(options.out, inputs))
        page = stack.enter_context(open_output(options.report, inputs)) if options.report else None
        if options.history:
            frames = from_history(options.history, model.points, options.days, options.frames)
        elif options.snapshots:
            path = options.snapshots
            frames = from_recording(path, model.points, options, options.frames, print_note)
        prepare_to_estimate()
        progress, done = stack.enter_context(show_progress("frames")), itertools.count(1)
        found = calibrate(
            model.network, model.points, frames, trusted,
            options.tolerance_pu, options.voltage_test,
            lambda: progress(count := next(done), count / (PASSES * len(frames))),
        )  # fmt: skip
        result = Calibration(
            format="gridtrim-calibration", version=1, model=model.hash,
            trusted=plan.field + plan.calibrated, curves=found.curves, refused=found.refused,
        )  # fmt: skip
        out.write(readable_json(result))
        if page:
            page.write(calibration_report(model, found))
    _say(_fit_in_words(result, len(frames)), options.out, options.report)


def _fit_in_words(result: Calibration, frames: int) -> list[str]:
    off = [curve for curve in result.curves if curve.intervals]
    counts = f"{len(off):,} meters get a curve, {len(result.curves) - len(off):,} need none"
    lines = [f"From {frames:,} frames: {counts}, and {len(result.refused):,} are refused."]
    for curve in off[:LISTED]:
        bend, offset = f" {curve.c:+.3g} M²" * bool(curve.c), f" {curve.a:+.4g}" * bool(curve.a)
        formula = f"{curve.b:.4f} M{offset}{bend}"
        lines.append(f"  {curve.point}: {curve.before:.1f} sigma off; true = {formula}")
    lines += [f"  {each.point}: {each.reason}" for each in result.refused[:3]]
    return [
        *lines,
        "Nothing is corrected until estimate or serve is given the file as --calibration.",
    ]
