"""Places where so many meters are left out that the rest are no safe majority."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.diagnosis.notices import Notices, listed
from gridtrim.engine.jit import kernel
from gridtrim.engine.lts.prices import STEADY
from gridtrim.engine.network.equations import Wiring
from gridtrim.engine.outcome import Outcome
from gridtrim.engine.scene import Model, Scene

CROWD = 3  # bad meters; fewer are told apart by the pockets, or reported as rivals
LOOSE = 8.0  # sigmas: an outlier whose estimate has a wider deviation is not really estimated
METERS, BAD, UNPROVEN = 0, 1, 2


@kernel
def census(
    wiring: Wiring, bus: Ints, family: Ints, counted: Mask, bad: Mask, change: Floats
) -> Ints:
    """(buses, P or Q, 3): the meters within a branch, the bad ones, and others not steady."""
    own = np.zeros((len(wiring.start) - 1, 2, 3), np.int64)
    for row in range(len(bus)):
        if counted[row] and family[row] >= 0:
            own[bus[row], family[row] % 2, METERS] += 1
            own[bus[row], family[row] % 2, BAD] += bad[row]
            own[bus[row], family[row] % 2, UNPROVEN] += not (
                bad[row] or abs(change[row]) < 2 * STEADY
            )
    out = own.copy()
    for t in range(len(wiring.bus)):
        for part in range(2):
            for k in range(3):
                out[wiring.bus[t], part, k] += own[wiring.bus[t ^ 1], part, k]
    return out


def _crowds(scene: Scene, outcome: Outcome, trusted: Floats, notices: Notices) -> None:
    """With half the meters bad, those that are left may agree by chance (Cheniae 1994, 4.5.11)."""
    problem, meters, bad = scene.problem, scene.problem.layout.meters, outcome.fit.excluded
    counted = problem.tested & ~problem.layout.is_zero & (outcome.cause == 0)
    change = (problem.value - trusted) / (problem.sigma * outcome.scale)
    counts = census(problem.topology.wiring, meters.bus, meters.family, counted, bad, change)
    crowded = (counts[:, :, BAD] >= CROWD) & (2 * counts[:, :, BAD] >= counts[:, :, METERS])
    crowded &= counts[:, :, UNPROVEN] > 0
    if not crowded.any():
        return
    centres = np.flatnonzero(crowded.any(axis=1))
    buses = np.flatnonzero(problem.topology.near(centres, 1) & (problem.view.island >= 0))
    message = (
        f"Do not trust {notices.place(buses)}: half the P or Q meters around "
        f"{notices.place(centres)} are bad, which is more than the rest can outvote."
    )
    notices.add("breakdown", message, buses)


def warn_of_weak_support(
    model: Model, scene: Scene, outcome: Outcome, trusted: Floats, notices: Notices
) -> None:
    """`trusted` is each row's last trusted estimate."""
    problem, meters, fit = scene.problem, scene.problem.layout.meters, outcome.fit
    if not len(rows := rows_of(fit.excluded)):
        return
    if len(rows) >= CROWD:
        _crowds(scene, outcome, trusted, notices)
    # An angle or a current may be far more precise than the flows need to be.
    rows = rows[(meters.is_power | meters.is_voltage)[rows]]
    rows = rows[fit.linear.variance[rows] > (LOOSE * problem.sigma[rows]) ** 2]
    if len(rows) and len(
        rows := rows[~problem.layout.is_zero[rows] & ~notices.doubted[meters.bus[rows]]]
    ):
        buses, names = (
            meters.bus[rows],
            listed(model.points.name[k] for k in meters.points_of(rows)),
        )
        message = (
            f"Do not trust {notices.place(buses)}: without {names}, little sees the flows there."
        )
        notices.add("ambiguous", message, buses)
