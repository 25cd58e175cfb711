"""Tap changers that step now and then, and the points that report their ratios."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.measurements.points import Kind, Target, end_to_end, new_points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.simulation.placement import MeterPlacement
from gridtrim.schemas.points import DEFAULT_TAP_SIGMA_PU

# One tap of the grid steps this often, so that ten minutes see several steps.
STEP_EVERY_S = 150.0
# The common step of 5/8%, where the network gives none.
USUAL_STEP_PU = 0.00625
# A tap stays this close to the file's position, so that the voltages stay ordinary.
MAX_STEPS_AWAY = 3
ROUNDING_PU = 1e-9


def with_tap_points(network: Network, placement: MeterPlacement) -> MeterPlacement:
    """Add a tap point for each transformer in service, on the RTU of its from bus."""
    points, bus = placement.points, network.nodes.bus[network.branches.nodes[:, 0]]
    rtu_of_bus = np.full(len(network.buses.id), -1)
    rtu_of_bus[placement.site[::-1]] = points.rtu[::-1]  # a bus's first, which is no PMU
    in_service = network.branches.closed.all(axis=1)
    branch = np.flatnonzero(network.is_transformer & in_service & (rtu_of_bus[bus] >= 0))
    rtu, size = rtu_of_bus[bus[branch]], len(branch)
    taps = new_points(
        name=[f"{points.rtu_names[r]}.tap.{k + 1}" for r, k in zip(rtu, branch, strict=True)],
        rtu_names=[],
        rtu=rtu,
        kind=np.full(size, Kind.TAP),
        target=np.full(size, Target.BRANCH),
        element=branch,
        end=np.full(size, -1),
        unit=["pu"] * size,
        per_unit=np.ones(size),
        sigma=np.full(size, DEFAULT_TAP_SIGMA_PU),
    )
    return replace(
        placement,
        points=replace(end_to_end(points, taps), rtu=np.r_[points.rtu, rtu]),
        site=np.r_[placement.site, bus[branch]],
        quantity=np.r_[placement.quantity, 0 * branch],
    )


class TapChangers:
    """The steps and limits of the taps that move, and the time since the last step."""

    def __init__(self, network: Network, branch: Ints, rng: np.random.Generator) -> None:
        self._branch, self._rng, self._waited_s = branch, rng, 0.0
        ratio, given = network.branches.ratio[branch], network.branches.ratio_range
        low, high, step = given[branch].T if len(given) else np.full((3, len(branch)), np.nan)
        self._step: Floats = np.where(step > 0, step, USUAL_STEP_PU)
        self._low = np.fmax(low, ratio - MAX_STEPS_AWAY * self._step) - ROUNDING_PU
        self._high = np.fmin(high, ratio + MAX_STEPS_AWAY * self._step) + ROUNDING_PU

    def advance(self, seconds: float, ratios: Floats) -> Floats | None:
        """Every branch's ratio, if a tap has stepped in this time."""
        self._waited_s += seconds
        if self._waited_s < STEP_EVERY_S:
            return None
        self._waited_s = 0.0
        moved = ratios[self._branch] + np.array([[-1], [1]]) * self._step
        possible = np.argwhere((moved >= self._low) & (moved <= self._high))
        if not len(possible):
            return None
        direction, tap = self._rng.choice(possible)
        stepped = ratios.copy()
        stepped[self._branch[tap]] = moved[direction, tap]
        return stepped
