"""Warn of places where the meters that are in use prove too little."""

import numpy as np

from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Outcome
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.thresholds import STEADY
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import inlined, kernel
from gridtrim.engine.runtime.wording import listed

FEWEST_BAD = 3  # bad meters; fewer are told apart by the pockets, or reported as alternatives
LOOSE = 8.0  # sigmas: an outlier whose estimate has a wider deviation is not really estimated
# A voltage with a wider deviation, in pu and in voltage meters' sigmas, says nothing of its limits.
IMPRECISE_PU, IMPRECISE_SIGMAS = 0.01, 2.0
STILL_IMPRECISE = 0.9  # of that, for a bus that was so in the last frame


@inlined
def _around(incidence: Incidence, bus: int, k: int) -> int:
    """The bus itself for k = -1, and else the far end of its k-th branch."""
    return bus if k < 0 else int(incidence.bus[incidence.terminals[incidence.start[bus] + k] ^ 1])


@kernel
def half_bad_buses(
    incidence: Incidence, bus_start: Ints, family: Ints, counted: Mask, bad: Mask, change: Floats
) -> Mask:
    """Buses within a branch of which half the P or Q meters are bad, and another is not steady."""
    n = len(bus_start) - 1
    tally, out = np.zeros((n, 2), np.int64), np.zeros(n, np.bool_)
    for bus in range(n):
        for row in range(bus_start[bus], bus_start[bus + 1]):
            if bad[row] and counted[row] and family[row] >= 0:
                for k in range(-1, incidence.start[bus + 1] - incidence.start[bus]):
                    tally[_around(incidence, bus, k), family[row] % 2] += 1
    for bus in range(n):
        for part in range(2):
            room, k, is_unproven = 2 * tally[bus, part], -1, False
            if room < 2 * FEWEST_BAD:
                continue
            while room >= 0 and k < incidence.start[bus + 1] - incidence.start[bus]:
                near, k = _around(incidence, bus, k), k + 1
                for row in range(bus_start[near], bus_start[near + 1]):
                    if counted[row] and family[row] >= 0 and family[row] % 2 == part:
                        room -= 1
                        is_unproven |= not (bad[row] or abs(change[row]) < 2 * STEADY)
            out[bus] |= room >= 0 and is_unproven
    return out


def _warn_of_half_bad(
    prepared: PreparedFrame, outcome: Outcome, trusted: Floats, notices: Notices
) -> None:
    """With half the meters bad, those that are left may agree by chance (Cheniae 1994, 4.5.11)."""
    problem, meters, bad = prepared.problem, prepared.meters, outcome.fit.excluded
    counted = problem.tested & ~problem.layout.is_zero & (outcome.cause == 0)
    change = (problem.value - trusted) / (problem.sigma * outcome.scale)
    incidence = problem.topology.incidence
    centres = rows_of(
        half_bad_buses(incidence, meters.bus_start, meters.family, counted, bad, change)
    )
    if not len(centres):
        return
    buses = np.flatnonzero(problem.topology.near(centres, 1) & (problem.observability.island >= 0))
    message = (
        f"Do not trust {notices.place(buses)}: half the P or Q meters around "
        f"{notices.place(centres)} are bad, which is more than the rest can outvote."
    )
    notices.add("breakdown", message, buses)


def imprecise_buses(
    model: GridModel, prepared: PreparedFrame, outcome: Outcome, notices: Notices
) -> Ints:
    """Those whose voltage noise alone moves far, as behind a small transformer. They get a note."""
    variance = outcome.fit.factored.variances.of_voltages[: len(notices.doubted)]
    limit = max(IMPRECISE_PU / outcome.scale, IMPRECISE_SIGMAS * model.voltage_sigma)
    buses = rows_of(variance > (STILL_IMPRECISE * limit) ** 2)
    if len(buses):
        buses = buses[(variance[buses] > limit**2) | notices.had("imprecise")[buses]]
        buses = buses[~prepared.observability.pseudo[buses]]
    if len(buses):
        widest = outcome.scale * np.sqrt(variance[buses].max())
        message = f"The meters give the voltage at {notices.place(buses)} only to ±{widest:.2g} pu."
        notices.add("imprecise", message, buses)
    return buses


def warn_of_weak_support(
    model: GridModel, prepared: PreparedFrame, outcome: Outcome, trusted: Floats, notices: Notices
) -> None:
    """`trusted` is each row's last trusted estimate."""
    problem, meters, fit = prepared.problem, prepared.meters, outcome.fit
    if not len(rows := rows_of(fit.excluded)):
        return
    if len(rows) >= FEWEST_BAD:
        _warn_of_half_bad(prepared, outcome, trusted, notices)
    # An angle or a current may be far more precise than the flows need to be.
    rows = rows[(meters.is_power | meters.is_voltage)[rows]]
    rows = rows[fit.factored.variance[rows] > (LOOSE * problem.sigma[rows]) ** 2]
    if len(rows) and len(
        rows := rows[~problem.layout.is_zero[rows] & ~notices.doubted[meters.bus[rows]]]
    ):
        buses = meters.bus[rows]
        names = listed(model.points.name[k] for k in meters.points_of(rows))
        message = (
            f"Do not trust {notices.place(buses)}: without {names}, little sees the flows there."
        )
        notices.add("ambiguous", message, buses)
        notices.hold(rows)
