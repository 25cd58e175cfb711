"""Places where so many meters are left out that the rest are no safe majority."""

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.diagnosis.notices import Notices, listed
from gridtrim.engine.jit import kernel, leaf
from gridtrim.engine.lts.prices import STEADY
from gridtrim.engine.network.equations import Wiring
from gridtrim.engine.outcome import Outcome
from gridtrim.engine.scene import Model, Scene

CROWD = 3  # bad meters; fewer are told apart by the pockets, or reported as rivals
LOOSE = 8.0  # sigmas: an outlier whose estimate has a wider deviation is not really estimated


@leaf
def _around(wiring: Wiring, bus: int, k: int) -> int:
    """The bus itself for k = -1, and else the far end of its k-th branch."""
    return bus if k < 0 else int(wiring.bus[wiring.terminals[wiring.start[bus] + k] ^ 1])


@kernel
def crowded(
    wiring: Wiring, bus_start: Ints, family: Ints, counted: Mask, bad: Mask, change: Floats
) -> Mask:
    """Buses within a branch of which half the P or Q meters are bad, and another is not steady."""
    n = len(bus_start) - 1
    tally, out = np.zeros((n, 2), np.int64), np.zeros(n, np.bool_)
    for bus in range(n):
        for row in range(bus_start[bus], bus_start[bus + 1]):
            if bad[row] and counted[row] and family[row] >= 0:
                for k in range(-1, wiring.start[bus + 1] - wiring.start[bus]):
                    tally[_around(wiring, bus, k), family[row] % 2] += 1
    for bus in range(n):
        for part in range(2):
            room, k, is_unproven = 2 * tally[bus, part], -1, False
            if room < 2 * CROWD:
                continue
            while room >= 0 and k < wiring.start[bus + 1] - wiring.start[bus]:
                near, k = _around(wiring, bus, k), k + 1
                for row in range(bus_start[near], bus_start[near + 1]):
                    if counted[row] and family[row] >= 0 and family[row] % 2 == part:
                        room -= 1
                        is_unproven |= not (bad[row] or abs(change[row]) < 2 * STEADY)
            out[bus] |= room >= 0 and is_unproven
    return out


def _crowds(scene: Scene, outcome: Outcome, trusted: Floats, notices: Notices) -> None:
    """With half the meters bad, those that are left may agree by chance (Cheniae 1994, 4.5.11)."""
    problem, meters, bad = scene.problem, scene.problem.layout.meters, outcome.fit.excluded
    counted = problem.tested & ~problem.layout.is_zero & (outcome.cause == 0)
    change = (problem.value - trusted) / (problem.sigma * outcome.scale)
    wiring = problem.topology.wiring
    centres = rows_of(crowded(wiring, meters.bus_start, meters.family, counted, bad, change))
    if not len(centres):
        return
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
