"""Choose where pockets are searched: around single meters, and around groups with one cause."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Ints, Mask
from gridtrim.engine.estimate import Cause
from gridtrim.engine.jit import inner, kernel, leaf
from gridtrim.engine.lts.explanations import FREE, NO_CAUSE, SCALED
from gridtrim.engine.lts.neighbourhood import FITS_BADLY, Grid, Standing
from gridtrim.engine.lts.pockets import Suspects
from gridtrim.engine.lts.prices import (
    GROUP_PRICE,
    LEAST_PRICE,
    MARGIN,
    SIGNATURE_DISCOUNT,
    Evidence,
    extra_margin,
)
from gridtrim.engine.metering.meters import Groups

LARGEST_GROUP = 200  # meters; the dense fit of more would take longer than a frame may
READS_ZERO = 4.5  # sigmas
IN_PROPORTION = 0.7  # the share of the errors' squares that one gain must explain
# In meters: a model is checked more often than a meter is. Where readings have just jumped it is
# one, since the new load accounts for them all.
ZERO_INJECTION_PRICE = 2.0
RTU_ZERO, RTU_FROZEN, RTU_SCALED = int(Cause.RTU_ZERO), int(Cause.RTU_FROZEN), int(Cause.RTU_SCALED)
RELEASED = -1  # the cause of a zero injection that the meters contradict


class Symptoms(NamedTuple):
    tested: Mask
    is_voltage: Mask
    change: Floats  # from the last trusted estimate, in sigmas
    stuck: Mask  # its reading has not changed since before it was an outlier
    cause: Ints  # the common cause for which it is excluded, else 0


@kernel
def single_suspects(grid: Grid, standing: Standing, evidence: Evidence, wanted: Mask) -> Ints:
    """Of the wanted rows: the outliers, and each row that fits badly and worst of those near it."""
    out, count = np.empty(len(wanted), np.int64), 0
    for row in range(len(wanted)):
        if not wanted[row]:
            continue
        size, bus = abs(standing.normalised[row]), grid.bus[row]
        if not standing.excluded[row]:
            price = evidence.price[row] - SIGNATURE_DISCOUNT / 2
            price = price if np.isnan(evidence.jump[row]) else evidence.jump_price
            if size**2 < price - extra_margin(evidence):
                continue
            if standing.open[row] and _outshone(grid, standing, evidence, wanted, row, bus):
                continue
        out[count], count = row, count + 1
    return out[:count]


@leaf
def _outshone(
    grid: Grid, standing: Standing, evidence: Evidence, wanted: Mask, row: int, bus: int
) -> bool:
    size, kind = abs(standing.normalised[row]), evidence.family[row] % 2
    if size**2 < evidence.price[row] or evidence.family[row] < 0:
        return False
    for k in range(grid.wiring.start[bus] - 1, grid.wiring.start[bus + 1]):
        near = bus if k < grid.wiring.start[bus] else grid.wiring.bus[grid.wiring.terminals[k] ^ 1]
        for other in range(grid.bus_start[near], grid.bus_start[near + 1]):
            alike = evidence.family[other] >= 0 and evidence.family[other] % 2 == kind
            if (
                alike
                and wanted[other]
                and standing.open[other]
                and not standing.excluded[other]
                and abs(standing.normalised[other]) > size
            ):
                return True
    return False


@inner
def _burdens(
    grid: Grid, standing: Standing, evidence: Evidence, suspects: Ints
) -> tuple[Floats, Mask]:
    """What the present explanation costs within a branch of each bus, and where suspects are."""
    n = len(grid.bus_start) - 1
    own, stirred = np.zeros(n), np.zeros(n, np.bool_)
    for row in range(len(grid.bus)):
        if standing.excluded[row]:
            explained = abs(standing.residual[row] - evidence.jump[row]) < 0.3 * abs(
                evidence.jump[row]
            )
            own[grid.bus[row]] += evidence.jump_price if explained else evidence.price[row]
        elif abs(standing.normalised[row]) > FITS_BADLY:
            own[grid.bus[row]] += standing.normalised[row] ** 2
    burden = own.copy()
    for t in range(len(grid.wiring.bus)):
        burden[grid.wiring.bus[t]] += own[grid.wiring.bus[t ^ 1]]
    for row in suspects:
        bus = grid.bus[row]
        stirred[bus] = True
        for t in grid.wiring.terminals[grid.wiring.start[bus] : grid.wiring.start[bus + 1]]:
            stirred[grid.wiring.bus[t ^ 1]] = True
    return burden, stirred


@leaf
def _could_share_gain(
    standing: Standing, evidence: Evidence, symptoms: Symptoms, rows: Ints
) -> bool:
    """Whether the errors, as far as history tells them, are in proportion to the readings."""
    readings, errors, both, large, unknown = 0.0, 0.0, 0.0, 0, False
    for row in rows:
        if not symptoms.is_voltage[row]:
            reading, error = evidence.reading[row], symptoms.change[row]
            error = (
                standing.residual[row]
                if np.isnan(error) or (abs(error) < FITS_BADLY and standing.excluded[row])
                else error
            )
            unknown |= np.isnan(symptoms.change[row])
            large += abs(reading) > READS_ZERO
            readings, errors, both = (
                readings + reading**2,
                errors + error**2,
                both + reading * error,
            )
    return large >= 2 and (
        unknown
        or (both**2 > IN_PROPORTION * readings * errors and errors > GROUP_PRICE * LEAST_PRICE)
    )


@leaf
def _rtu_causes(evidence: Evidence, symptoms: Symptoms, rows: Ints) -> tuple[int, bool]:
    """Which cause would free these rows, if any; and whether two of them have jumped."""
    powers, reading, jumped, stuck = 0, 0, 0, True
    for row in rows:
        stuck &= symptoms.stuck[row]
        if not symptoms.is_voltage[row]:
            powers, reading = powers + 1, reading + (abs(evidence.reading[row]) > READS_ZERO)
            jumped += not np.isnan(evidence.jump[row])
    return RTU_ZERO if powers >= 2 and reading == 0 else RTU_FROZEN if stuck else 0, jumped >= 2


@leaf
def _around(grid: Grid, evidence: Evidence, burden: Floats, bus: int) -> tuple[float, bool]:
    """The heaviest burden at a bus or next to it, and whether a reading there has jumped."""
    most, jumped = burden[bus], False
    for k in range(grid.wiring.start[bus], grid.wiring.start[bus + 1]):
        far = grid.wiring.bus[grid.wiring.terminals[k] ^ 1]
        most = max(most, burden[far])
        for near in (bus, far):
            for row in range(grid.bus_start[near], grid.bus_start[near + 1]):
                jumped |= not np.isnan(evidence.jump[row])
    return most, jumped


@kernel
def with_groups(
    grid: Grid,
    standing: Standing,
    evidence: Evidence,
    symptoms: Symptoms,
    groups: Groups,
    singles: Ints,
    price: float,
) -> tuple[Suspects, Ints]:
    """The groups that could beat the present explanation near these suspects, then the suspects.

    Also gives, for each, the cause that FREE stands for.
    """
    burden, stirred = _burdens(grid, standing, evidence, singles)
    most = len(groups.start) + len(singles)
    start, group = np.zeros(most + 1, np.int64), np.full(most, -1)
    rows, prices = np.empty(len(groups.rows) + len(singles), np.int64), np.full((most, 3), np.inf)
    held, meaning, count = np.zeros(most, np.int64), np.zeros(most, np.int64), 0
    for g in range(len(groups.start) - 1):
        end, cost, near, cause, last = start[count], 0.0, False, 0, -1
        for row in groups.rows[groups.start[g] : groups.start[g + 1]]:
            if symptoms.tested[row]:
                bus, rows[end], end = grid.bus[row], row, end + 1
                cost, last = cost + burden[bus] * (bus != last), bus
                near, cause = near or stirred[bus], cause or symptoms.cause[row]
        if (
            not near
            or end == start[count]
            or (end - start[count] > min(LARGEST_GROUP, len(groups.rows) // 2) and not cause)
        ):
            continue
        if g >= groups.rtus:
            cost, jumped = _around(grid, evidence, burden, last)
            free, scaled = RELEASED, False
            full = least = price * (1.0 if jumped else ZERO_INJECTION_PRICE)
        else:
            members = rows[start[count] : end]
            free, jumped = _rtu_causes(evidence, symptoms, members)
            scaled = _could_share_gain(standing, evidence, symptoms, members)
            full = GROUP_PRICE * price
            least = GROUP_PRICE * evidence.jump_price if jumped else full
        if not cause and (cost < least - MARGIN / 2 or not (free or scaled)):
            continue
        start[count + 1] = start[count]
        for row in rows[start[count] : end]:
            if free == RTU_FROZEN or symptoms.cause[row] or not symptoms.is_voltage[row]:
                rows[start[count + 1]] = row
                start[count + 1] += 1
        prices[count, FREE], prices[count, SCALED] = (
            full if free else np.inf,
            full if scaled else np.inf,
        )
        held[count] = (
            NO_CAUSE if not cause else FREE if cause in (RELEASED, RTU_ZERO, RTU_FROZEN) else SCALED
        )
        group[count], meaning[count], count = g, free, count + 1
    for row in singles:
        if standing.open[row] and not standing.certain[row]:
            rows[start[count]], start[count + 1], count = row, start[count] + 1, count + 1
    prices[:, NO_CAUSE] = 0.0
    return Suspects(start[: count + 1], rows, group[:count], prices[:count], held[:count]), meaning[
        :count
    ]
