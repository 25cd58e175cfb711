"""Measure the estimator's accuracy on simulated readings. docs/accuracy.md explains the tables.

faults:   planted faults on the ideal feed, beside the largest normalised residual test
methods:  the same on IEEE 118, for every method that takes a grid of that size
scada:    the SCADA feed, with chronic bad meters and faults that come and go
headline: the README's table of frames with a silent error
timing:   frame times on the SCADA feed, beside power-grid-model
"""

import sys
from argparse import ArgumentParser, ArgumentTypeError, Namespace, RawDescriptionHelpFormatter
from collections.abc import Callable
from typing import get_args

from accuracy_faults import by_group, faults, measure
from accuracy_scada import BUSY_SCANS, NOISE, scada
from accuracy_timing import timing
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.placement import PLANS
from gridtrim.engine.warmup import compile_kernels
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import Method
from gridtrim.service.app.process import tune_process
from report import table


def headline(options: Namespace) -> None:
    for case in options.cases:
        methods = [by_group(own) for own in measure(load_network(case), options).values()]
        rows = [
            (
                group,
                counts.frames,
                *(own[group].share("silent_frames", "frames") for own in methods),
            )
            for group, counts in methods[0].items()
        ]
        table((f"{case}: % of frames with a silent error", "frames", *options.method), rows)


# Each mode's function, and its default cases and methods.
MODES = {
    "faults": (faults, "case_ieee30 case57 case118 case300 case1354pegase", "lnr lts"),
    "methods": (faults, "case118", "lts wls lnr lav lav-direct huber shgm"),
    "scada": (scada, "case57 case118 case300 case1354pegase", "lts"),
    "headline": (headline, "case118", "lnr lts"),
    "timing": (timing, "case118 case1354pegase case2869pegase case9241pegase", "lts"),
}


def at_least(least: int) -> Callable[[str], int]:
    def whole_number(text: str) -> int:
        if int(text) < least:
            raise ArgumentTypeError(f"{text} is too small; use {least} or more")
        return int(text)

    return whole_number


def main() -> None:
    parser = ArgumentParser(description=__doc__, formatter_class=RawDescriptionHelpFormatter)
    add = parser.add_argument
    add("cases", nargs="*", metavar="CASE", help="bus-branch networks")
    add("--mode", choices=MODES, default="faults")
    add("--method", nargs="+", choices=get_args(Method))
    add("--plan", choices=PLANS, help="the metering; by default typical")
    add("--seeds", nargs="+", type=at_least(0), help="by default 0 1 2, or 0 on a large grid")
    add("--cold", action="store_true", help="forget everything between frames")
    add("--verbose", action="store_true", help="list each silent error")
    add("--episodes", type=at_least(1), help="faults, methods, headline: of each fault and seed")
    add("--sigmas", nargs="+", choices=NOISE, default=[*NOISE], help="scada, timing")
    add("--scans", type=at_least(2), default=BUSY_SCANS, help="timing: how many of a run's scans")
    add("--workers", type=at_least(0), default=0, help="timing: threads; 0 is one for each core")
    options = parser.parse_args()
    mode, cases, methods = MODES[options.mode]
    options.cases = options.cases or cases.split()
    options.method = list(dict.fromkeys(options.method or methods.split()))
    compile_kernels()
    tune_process()
    try:
        mode(options)
    except InputError as error:
        sys.exit(str(error))


if __name__ == "__main__":
    main()
