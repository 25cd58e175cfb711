"""Choose the RTUs and zero injections whose pockets are searched for one common cause."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.pockets.batches import Suspects
from gridtrim.engine.baddata.pockets.explanations import FREE, NO_CAUSE, SCALED
from gridtrim.engine.baddata.pockets.neighbourhood import LinearisedGrid, RowStatistics
from gridtrim.engine.measurements.meters import FailureGroups
from gridtrim.engine.network.quantities import flow_of, injection_of, power_part
from gridtrim.engine.problem.estimate import Cause
from gridtrim.engine.problem.least_squares import CRITICAL
from gridtrim.engine.problem.penalties import (
    GROUP_PENALTY,
    LEAST_PENALTY,
    MARGIN,
    ZERO_INJECTION_PENALTY,
    Evidence,
    meter_penalty,
)
from gridtrim.engine.problem.thresholds import (
    FEWEST_FROZEN,
    FITS_BADLY,
    IN_PROPORTION,
    LARGEST_GROUP,
    READS_ZERO,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import inlined, inner, kernel

LARGEST_LOAD = 1e30  # stands for any finite one
RTU_ZERO, RTU_FROZEN, RTU_SCALED = int(Cause.RTU_ZERO), int(Cause.RTU_FROZEN), int(Cause.RTU_SCALED)
RELEASED = -1  # the cause of a zero injection that the meters contradict


class Symptoms(NamedTuple):
    """What each row shows of a common cause."""

    tested: Mask
    is_voltage: Mask  # or a derived row: no failure of all the powers is taken to include it
    change: Floats  # from the last trusted estimate, in sigmas
    stuck: Mask  # its reading has not changed since before it was an outlier
    cause: Ints  # the common cause for which it is excluded, else 0


@inner
def _costs_nearby(
    grid: LinearisedGrid, stats: RowStatistics, evidence: Evidence, suspects: Ints
) -> tuple[Floats, Mask]:
    """What the present explanation costs within a branch of each bus, and where suspects are."""
    bus, start, terminals = grid.incidence
    excluded, normalised = stats.excluded, stats.normalised
    own, near_suspect = np.zeros(len(start) - 1), np.zeros(len(start) - 1, np.bool_)
    for row, at in enumerate(grid.bus):
        if excluded[row]:
            variance = 1 + stats.variance[row] / stats.sigma[row] ** 2
            own[at] += meter_penalty(evidence, row, stats.residual[row], variance, 0.0)
        elif abs(normalised[row]) > FITS_BADLY:
            own[at] += normalised[row] ** 2
    cost_nearby = own.copy()
    for t in range(len(bus)):
        cost_nearby[bus[t]] += own[bus[t ^ 1]]
    for row in suspects:
        at = grid.bus[row]
        near_suspect[at] = True
        for k in range(start[at], start[at + 1]):
            near_suspect[bus[terminals[k] ^ 1]] = True
    return cost_nearby, near_suspect


@inlined
def _could_share_gain(
    stats: RowStatistics, evidence: Evidence, symptoms: Symptoms, rows: Ints
) -> bool:
    """Whether the errors, as far as history tells them, are in proportion to the readings."""
    readings, errors, both, large, wrong, unknown = 0.0, 0.0, 0.0, 0, 0, False
    for row in rows:
        if not symptoms.is_voltage[row]:
            reading, error = evidence.reading[row], symptoms.change[row]
            unknown |= np.isnan(error)
            if stats.excluded[row] and not abs(error) > FITS_BADLY:
                error = stats.residual[row]
            large += abs(reading) > READS_ZERO
            wrong += abs(error) > FITS_BADLY
            readings += reading**2
            errors += error**2
            both += reading * error
    fits = both**2 > IN_PROPORTION * readings * errors and errors > GROUP_PENALTY * LEAST_PENALTY
    return large >= 2 and (unknown or (fits and wrong >= 2))


@inlined
def _rtu_causes(
    grid: LinearisedGrid,
    stats: RowStatistics,
    evidence: Evidence,
    symptoms: Symptoms,
    rows: Ints,
    cost_nearby: Floats,
    penalty: float,
) -> tuple[int, bool, float, bool]:
    """How an RTU may have failed.

    Gives the cause that would void its readings, if any; whether they could share a gain; the
    penalty of either; and whether that could cost less than the present explanation.
    """
    powers, reading, jumped, stuck, cost, last, off = 0, 0, 0, True, 0.0, -1, 0
    for row in rows:
        off += stats.excluded[row] or abs(stats.normalised[row]) > FITS_BADLY
        stuck &= symptoms.stuck[row]
        cost, last = cost + cost_nearby[grid.bus[row]] * (grid.bus[row] != last), grid.bus[row]
        if not symptoms.is_voltage[row]:
            powers, reading = powers + 1, reading + (abs(evidence.reading[row]) > READS_ZERO)
            jumped += not np.isnan(evidence.jump[row])
    # A station that was idle before, and still is, has not failed.
    was_idle = (
        jumped == 0 and not np.isnan(symptoms.change[rows[-1]]) and not symptoms.cause[rows[-1]]
    )
    is_zero = powers >= 2 and reading == 0
    free = RTU_ZERO if is_zero else RTU_FROZEN if stuck and off >= FEWEST_FROZEN else 0
    scaled = _could_share_gain(stats, evidence, symptoms, rows)
    least = GROUP_PENALTY * (
        evidence.jump_penalty if jumped >= 2 else penalty * (2 if was_idle and is_zero else 1)
    )
    return (
        free,
        scaled,
        GROUP_PENALTY * penalty,
        (free != 0 or scaled) and cost > least - MARGIN / 2,
    )


@inlined
def _hiding_error(
    grid: LinearisedGrid, stats: RowStatistics, terminal: int, reactive: int
) -> float:
    """The smallest error among the outliers that could hide a flow on this line, or else inf.

    Those are the line's own meters or, if it has none, the injection at its far end.
    """
    n, least = len(grid.bus_start) - 1, np.inf
    for t in (terminal, terminal ^ 1):
        bus = grid.incidence.bus[t]
        for row in range(grid.bus_start[bus], grid.bus_start[bus + 1]):
            is_own = grid.quantity[row] == flow_of(n, t, reactive)
            if stats.excluded[row] and (
                is_own or grid.quantity[row] == injection_of(n, bus, reactive)
            ):
                least = min(least, abs(stats.residual[row]) * stats.sigma[row])
            elif is_own and stats.is_single[row]:
                return np.inf
    return least


@inlined
def _hidden_load(stats: RowStatistics, row: int) -> float:
    """The largest load at this zero injection that the believed meters might not show."""
    own, fitted = stats.sigma[row] ** 2, stats.variance[row]
    if stats.excluded[row] or own - fitted < CRITICAL * own:
        return LARGEST_LOAD
    return float(2 * FITS_BADLY * np.sqrt(own * fitted / (own - fitted)))


@inlined
def _release(
    grid: LinearisedGrid,
    stats: RowStatistics,
    evidence: Evidence,
    rows: Ints,
    cost_nearby: Floats,
    penalty: float,
) -> tuple[int, bool, float, bool]:
    """As `_rtu_causes`, for a bus's zero injections. Meters that are in use would show a load."""
    bus, could_hide = grid.bus[rows[0]], False
    for row in rows:
        could_hide |= abs(stats.normalised[row]) > FITS_BADLY
        reactive = power_part(len(cost_nearby), grid.quantity[row])
        for k in range(grid.incidence.start[bus], grid.incidence.start[bus + 1]):
            error = _hiding_error(grid, stats, grid.incidence.terminals[k], reactive)
            could_hide |= error < _hidden_load(stats, row)  # no flow changes more than the load
    cost, jumped = cost_nearby[bus], False
    for k in range(grid.incidence.start[bus], grid.incidence.start[bus + 1]):
        far = grid.incidence.bus[grid.incidence.terminals[k] ^ 1]
        cost = max(cost, cost_nearby[far])
        for near in (bus, far):
            for row in range(grid.bus_start[near], grid.bus_start[near + 1]):
                jumped |= not np.isnan(evidence.jump[row])
    penalty *= 1.0 if jumped else ZERO_INJECTION_PENALTY  # one new load explains all the jumps
    return RELEASED, False, penalty, could_hide and cost > penalty - MARGIN / 2


@inlined
def _members(symptoms: Symptoms, group: Ints, rows: Ints) -> tuple[int, int]:
    """Put a group's tested rows into `rows`. Gives how many, and their cause."""
    count, cause = 0, 0
    for row in group:
        if symptoms.tested[row]:
            rows[count], count = row, count + 1
            cause = cause or symptoms.cause[row]
    return count, cause


@inner
def _groups_at(
    grid: LinearisedGrid, symptoms: Symptoms, groups: FailureGroups, buses: Mask
) -> Ints:
    is_there = np.zeros(len(groups.start) - 1, np.bool_)
    for bus in np.flatnonzero(buses):
        for row in range(grid.bus_start[bus], grid.bus_start[bus + 1]):
            if symptoms.tested[row] and 0 <= groups.of_row[row] < len(is_there):
                is_there[groups.of_row[row]] = True
    return np.flatnonzero(is_there)


@kernel
def with_groups(
    grid: LinearisedGrid,
    stats: RowStatistics,
    evidence: Evidence,
    symptoms: Symptoms,
    groups: FailureGroups,
    singles: Ints,
    penalty: float,
    clean_penalty: float,
) -> tuple[Suspects, Ints]:
    """The groups that could explain these suspects more cheaply, followed by the suspects.

    Also gives, for each, the cause that FREE stands for. A zero injection keeps the penalty of a
    clean frame, since bad meters make a wrong model no likelier.
    """
    cost_nearby, near_suspect = _costs_nearby(grid, stats, evidence, singles)
    near = _groups_at(grid, symptoms, groups, near_suspect)
    # Nothing outside could show up a group that is most of the meters.
    most, largest = len(near) + len(singles), min(LARGEST_GROUP, len(groups.rows) // 2)
    start, group = np.zeros(most + 1, np.int64), np.full(most, -1)
    rows = np.empty(len(groups.rows) + len(singles), np.int64)
    penalties = np.full((most, 3), np.inf)
    held, free_cause, count = np.zeros(most, np.int64), np.zeros(most, np.int64), 0
    for g in near:
        room = rows[start[count] :]
        size, cause = _members(symptoms, groups.rows[groups.start[g] : groups.start[g + 1]], room)
        if size > largest and not cause:
            continue
        if g < groups.rtus:
            free, scaled, cost, may_pay = _rtu_causes(
                grid, stats, evidence, symptoms, room[:size], cost_nearby, penalty
            )
        else:
            free, scaled, cost, may_pay = _release(
                grid, stats, evidence, room[:size], cost_nearby, clean_penalty
            )
        if not (cause or may_pay):
            continue
        end = start[count]
        for row in room[:size]:
            if free == RTU_FROZEN or symptoms.cause[row] or not symptoms.is_voltage[row]:
                rows[end], end = row, end + 1
        penalties[count, FREE] = cost if free else np.inf
        penalties[count, SCALED] = cost if scaled else np.inf
        if cause:
            held[count] = FREE if cause in (RELEASED, RTU_ZERO, RTU_FROZEN) else SCALED
        group[count], free_cause[count], start[count + 1], count = g, free, end, count + 1
    for row in singles:
        if stats.is_single[row] and not stats.certain[row]:
            rows[start[count]], start[count + 1], count = row, start[count] + 1, count + 1
    for k in range(count):
        penalties[k, NO_CAUSE] = 0.0
    suspects = Suspects(start[: count + 1], rows, group[:count], penalties[:count], held[:count])
    return suspects, free_cause[:count]
