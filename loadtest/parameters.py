"""Wrong taps and reactances on simulated readings: how many are named, and how well recovered."""

import argparse
from collections import Counter
from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.network.model import Network
from gridtrim.engine.parameter_errors.detectability import detectabilities
from gridtrim.engine.problem.estimate import Estimate, ModelError
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings

STEP, STEPS_OFF, REACTANCE_OFF, REACTANCE_WITHIN, BAD_SHARE = 0.00625, 3, 0.3, 0.05, 0.02
COLUMNS = "recovered", "imprecise", "not identifiable", "unseen, as foreseen", "unseen", "misnamed"


def mistaken(network: Network, parameter: str, branch: int, sign: int) -> Network:
    ratio, impedance = network.branches.ratio.copy(), network.branches.impedance.copy()
    if parameter == "ratio":
        ratio[branch] += sign * STEPS_OFF * STEP
    else:
        impedance.imag[branch] *= 1 + sign * REACTANCE_OFF
    return replace(network, branches=replace(network.branches, ratio=ratio, impedance=impedance))


def run(true: Network, model: Network, plan: str, seed: int, frames: int) -> Iterator[Estimate]:
    """With bad meters that last the whole run."""
    simulator = Simulator(true, plan, seed)
    simulator.plant_statuses(0, round(BAD_SHARE * simulator.points.analog.sum()))
    estimator = Estimator(model, simulator.points, EstimatorSettings(workers=1))
    return (estimator.step(simulator.scan().frame) for _ in range(frames))


def is_foreseen(true: Network, plan: str, seed: int, parameter: str, branch: int) -> bool:
    """Whether `gridtrim parameters` says that an error of this size cannot be named."""
    model = GridModel(true, Simulator(true, plan, seed).points, EstimatorSettings())
    size = REACTANCE_OFF * abs(true.branches.impedance[branch].imag)
    return any(
        each.least > (STEPS_OFF * STEP if parameter == "ratio" else size)
        for each in detectabilities(model, np.array([branch]))
        if model.parameters.place(each.parameter)[0].name.lower() == parameter
    )


def outcome(true: Network, parameter: str, branch: int, errors: tuple[ModelError, ...]) -> str:
    right = [e for e in errors if (e.parameter, e.element) == (parameter, branch + 1)]
    if any(error.applied for error in errors if error not in right):
        return "misnamed"
    if not (right and right[0].applied):
        return "not identifiable" if errors else "unseen"
    value, within = true.branches.ratio[branch], STEP / 2
    if parameter == "reactance":
        value = true.branches.impedance[branch].imag
        within = REACTANCE_WITHIN * abs(value)
    return "recovered" if abs(right[0].estimated - value) < within else "imprecise"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("case", nargs="?", default="case118")
    parser.add_argument("--plan", default="typical")
    parser.add_argument("--frames", type=int, default=90)
    parser.add_argument("--seeds", type=int, default=4, help="runs of each transformer")
    parser.add_argument("--lines", type=int, default=60, help="how many, drawn at random")
    parser.add_argument("--right", type=int, default=40, help="runs with a right model")
    parser.add_argument("--verbose", action="store_true", help="list what is not recovered")
    args = parser.parse_args()
    true = load_network(args.case)
    lines = np.random.default_rng(0).permutation(np.flatnonzero(~true.is_transformer))
    places = {
        "ratio": np.repeat(np.flatnonzero(true.is_transformer), args.seeds),
        "reactance": lines[: args.lines],
    }
    print("| wrong | runs |", " | ".join(COLUMNS), "|")
    for parameter, branches in places.items():
        counts = Counter[str]()
        for seed, branch in enumerate(branches.tolist()):
            model = mistaken(true, parameter, branch, (-1) ** seed)
            *_, last = run(true, model, args.plan, seed, args.frames)
            found = outcome(true, parameter, branch, last.model_errors)
            if found == "unseen" and is_foreseen(true, args.plan, seed, parameter, branch):
                found = "unseen, as foreseen"
            counts[found] += 1
            if args.verbose and found != "recovered":
                flow = last.branches.p_mw[branch, 0]
                print(
                    f"branch {branch + 1}, {flow:.0f} MW, seed {seed}: {found}", last.model_errors
                )
        print(f"| {parameter} | {len(branches)} |", *(f"{counts[each]} |" for each in COLUMNS))
    alarms = sum(
        any(estimate.model_errors for estimate in run(true, true, args.plan, seed, args.frames))
        for seed in range(args.right)
    )
    print(f"With a right model, {alarms} of {args.right} runs report a model error.")


if __name__ == "__main__":
    main()
