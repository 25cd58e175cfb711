"""Calibrate IEEE 118 on one simulated day, and judge the curves on another.

Exits with 1 if a target is missed. With --wrong-line, the model has one reactance 30% too high.
"""

import sys
import time
from argparse import ArgumentParser, Namespace
from dataclasses import replace
from pathlib import Path

import numpy as np

from gridtrim.engine.calibration.curves import curves_of
from gridtrim.engine.calibration.fit import calibrate
from gridtrim.engine.calibration.plan import make_plan
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.miscalibration import Miscalibration
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.service.app.process import tune_process
from report import Report, table

OFF_SHARE, GROSS_SHARE, JUDGED_FRAMES = 0.8, 0.02, 144


def rms(values: np.ndarray) -> float:
    return float(np.sqrt(np.nanmean(values**2)))


def a_day(
    options: Namespace, day: int, frames: int, spared: np.ndarray
) -> tuple[list, Miscalibration]:
    """A line is out for an hour of it."""
    network, scans = load_network(options.case), []
    simulator = Simulator(network, options.plan, options.seed, scan_s=86_400 / frames, day=day)
    errors = Miscalibration(simulator.points, options.seed, OFF_SHARE, spared, GROSS_SHARE, day)
    for number in range(frames):
        if day == 1 and number in (frames // 3, frames // 3 + frames // 24):
            simulator.plant("switching" if number == frames // 3 else "clean")
        scans.append(errors.applied_to(simulator.scan()))
    return scans, errors


def estimate_error(network, points, scans: list, frames: list) -> np.ndarray:
    """Of the metered quantities in sigma, of the voltages in pu, and of the angles in degrees."""
    errors = []
    with Estimator(network, points) as estimator:
        for scan, frame in zip(scans, frames, strict=True):
            found = estimator.step(frame)
            metered = ((found.points.estimated - scan.exact) / points.sigma)[points.analog]
            state = found.buses.vm_pu - scan.vm_pu, found.buses.va_deg - scan.va_deg
            errors.append([rms(each) for each in (metered, *state)])
    return np.sqrt(np.mean(np.square(errors), axis=0))


def judge_meters(points, found, trusted, scans: list, errors: Miscalibration, report: Report):
    rows = [points.name.index(curve.point) for curve in found.curves]
    curves, exact = curves_of(points, found.curves, rows), np.array([scan.exact for scan in scans])
    before, after = errors.error(exact), errors.error(exact)
    after[:, curves.rows] += curves.correction((exact + before)[:, curves.rows])
    before, after, is_volts = before / points.sigma, after / points.sigma, points.kind == Kind.VM
    off = errors.is_off & np.isin(np.arange(len(is_volts)), rows)
    right = points.analog & ~errors.is_off & ~trusted
    kinds = {"calibrated": off, "of them, voltages": off & is_volts, "and powers": off & ~is_volts}
    kinds |= {"refused": errors.is_off & ~off, "that were right": right}
    lines = [(k, m.sum(), rms(before[:, m]), rms(after[:, m])) for k, m in kinds.items() if m.any()]
    table(("meters", "count", "systematic error before, sigma", "after"), lines)
    each = np.sqrt(np.mean([before**2, after**2], axis=1))
    report.axes.plot(*each[:, points.analog & ~trusted], ".")
    report.axes.set(xlabel="a meter's systematic error before, in sigma", ylabel="after")
    report.at_least("fall of the calibrated meters' systematic error", lines[0][2] / lines[0][3], 5)
    report.at_most("right meters that got a curve", np.count_nonzero(each[1, right]), 0)
    return curves


def measure(options: Namespace, report: Report) -> None:
    network = load_network(options.case)
    points = Simulator(network, options.plan, options.seed).points
    plan = make_plan(network, points, np.ones(len(points.rtu_names)), options.zero_injections, 40)
    trusted = np.isin(points.rtu_names, plan.field)[points.rtu]
    if options.wrong_line:
        impedance = network.branches.impedance.copy()
        impedance.imag[options.wrong_line - 1] *= 1.3
        network = replace(network, branches=replace(network.branches, impedance=impedance))
    recorded, begun = [s.frame for s in a_day(options, 1, options.frames, trusted)[0]], time.time()
    found = calibrate(network, points, recorded, trusted)
    print(f"{len(plan.field)} RTUs are trusted. The fit took {time.time() - begun:.0f} s.\n")
    scans, errors = a_day(options, 2, JUDGED_FRAMES, trusted)
    curves = judge_meters(points, found, trusted, scans, errors, report)

    def sparing(spared: np.ndarray) -> list:
        return [scan.frame for scan in a_day(options, 2, JUDGED_FRAMES, spared)[0]]

    days = {
        "nothing": sparing(np.zeros_like(trusted)),
        "the plan's RTUs": sparing(trusted),
        "and the rest remotely": [curves.applied_to(points, scan.frame) for scan in scans],
        "every meter, perfectly": sparing(np.ones_like(trusted)),
    }
    fits = [estimate_error(network, points, scans, frames) for frames in days.values()]
    head = "calibrated", "error of the metered quantities, sigma", "voltages, pu", "angles, deg"
    table(head, [(name, *fit) for name, fit in zip(days, fits, strict=True)])
    for k, name in enumerate(("metered quantities", "voltages", "angles")):
        report.at_least(f"fall of the error in {name}", fits[0][k] / fits[2][k], 2)
        report.at_least("of it, by the curves alone", fits[1][k] / fits[2][k], 2)


def main() -> int:
    parser = ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case118")
    parser.add_argument("--frames", type=int, default=2880, help="of the day that is fitted")
    parser.add_argument("--seed", type=int, default=0)
    parser.add_argument("--plan", choices=["full", "typical", "lean"], default="typical")
    parser.add_argument("--no-zero-injections", dest="zero_injections", action="store_false")
    parser.add_argument("--wrong-line", type=int, metavar="BRANCH")
    parser.add_argument("--out", type=Path, default=Path("out"), help="the folder for the plot")
    options = parser.parse_args()
    report = Report(options.out / "calibration.png")
    tune_process()
    measure(options, report)
    return report.finish()


if __name__ == "__main__":
    sys.exit(main())
