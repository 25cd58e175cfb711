"""What earlier frames say of each row. It only sets penalties, so it cannot outvote the present."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.penalties import (
    DRIFT_VARIANCE,
    HELD_PENALTY,
    STEADY_EXTRA,
    Evidence,
    base_penalties,
)
from gridtrim.engine.problem.thresholds import (
    ERROR_DRIFT,
    FIRMLY,
    FITS_BADLY,
    JUMPED,
    LARGE_JUMP,
    RETEST_HOPS,
    STEADY,
    VERY_LARGE_JUMP,
    YOUNG,
)
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import kernel
from gridtrim.engine.topology.cycles import hops_from


class History(NamedTuple):
    """Each row's last reading, verdict and trusted estimate."""

    excluded: Mask
    cause: Ints  # the common cause for which it is excluded, else 0
    trusted: Floats  # its last estimate that was not in doubt, else NaN
    settled: Floats  # the error with which it was found an outlier beyond doubt, else NaN
    value: Floats  # its last reading
    still: Ints  # frames for which that has not changed
    age: Ints  # frames for which it has been excluded


def no_history(rows: int) -> History:
    unknown, zeros = np.full(rows, np.nan), np.zeros(rows, np.int64)
    return History(np.zeros(rows, bool), zeros, unknown, unknown, unknown, zeros, zeros)


@kernel
def held_outliers(
    history: History, value: Floats, noise: Floats, tested: Mask, bus: Ints, incidence: Incidence
) -> Mask:
    """The last frame's outliers, where the search starts, less those to be tested again.

    When a reading jumps, its meter is tested again. After a very large jump, so are the meters
    within two branches. That brings a repaired meter back, and undoes a wrong explanation that is
    too large for one pocket.
    """
    out, jumped_at, count = history.excluded & tested, np.empty(len(value), np.int64), 0
    if not out.any():
        return out
    for row in range(len(value)):
        jump = abs(value[row] - history.value[row]) / noise[row]
        if tested[row] and jump > LARGE_JUMP:
            out[row], jumped_at[count] = False, bus[row]
            count += jump > VERY_LARGE_JUMP
    if count == 0:
        return out
    hops = hops_from(
        incidence, np.ones(len(incidence.bus) // 2, np.bool_), jumped_at[:count], RETEST_HOPS
    )
    for row in range(len(value)):
        out[row] &= hops[bus[row]] > RETEST_HOPS
    return out


@kernel
def row_penalties(
    history: History, value: Floats, noise: Floats, penalty: float, clean_penalty: float
) -> tuple[Floats, Floats, Mask]:
    """Each row's penalty, its jump if it has one, and whether its reading is stuck."""
    count = len(value)
    penalties = np.full(count, penalty)
    jump = np.full(count, np.nan)
    stuck = np.empty(count, np.bool_)
    for row in range(count):
        change = (value[row] - history.trusted[row]) / noise[row]
        moved = abs(value[row] - history.value[row]) / noise[row]
        same = moved == 0
        stuck[row] = same and history.still[row] + 1 > history.age[row]
        if abs(change) > JUMPED:
            jump[row] = change
        elif not (same or np.isnan(change)) and (abs(change) < STEADY or moved < STEADY):
            penalties[row] += STEADY_EXTRA
        # A reading that is near its last estimate is none the likelier bad for others' being so.
        if abs(change) < LARGE_JUMP and not (same or history.excluded[row]):
            penalties[row] = max(penalties[row], clean_penalty)
    return penalties, jump, stuck


def gather_evidence(
    problem: Problem, history: History, noise: Floats, penalty: float, jump_penalty: float
) -> tuple[Evidence, Mask]:
    """What sets each row's penalty in this frame, and whether its reading is stuck."""
    meters, clean_penalty = problem.meters, base_penalties(len(noise), 0)[0]
    penalties, jump, stuck = row_penalties(history, problem.value, noise, penalty, clean_penalty)
    if ageing := problem.ageing:
        # A reading that was not sent again is steady, unless things have moved around it.
        is_steady = abs(problem.value - history.trusted) <= JUMPED * noise
        is_steady &= ageing.is_unreported & (ageing.variance == 0)
        penalties[is_steady] = max(penalty + STEADY_EXTRA, clean_penalty)
        is_unproven = ageing.is_old | (ageing.is_unreported & np.isnan(history.trusted))
        stuck &= ~is_unproven | (history.cause != 0)
    if len(held := rows_of((history.age > 0) | ~(np.isnan(history.settled) | history.excluded))):
        held = held[abs(problem.value[held] - history.value[held]) < JUMPED * noise[held]]
        is_doubted = np.isnan(history.settled[held])
        penalties[held] = np.where(is_doubted, penalty, HELD_PENALTY)
    reading = problem.value / noise
    reading[meters.angles] = np.nan  # their zero is arbitrary, so their size says nothing
    of_meters = problem.sigma, meters.family, meters.on_bus
    return Evidence(penalties, jump, reading, *of_meters, jump_penalty), stuck


@kernel
def lone_jumps(jump: Floats, normalised: Floats, variance: Floats, sigma: Floats) -> Mask:
    """Readings whose large jump shows in their residual as it would if nothing else had moved."""
    out = np.zeros(len(jump), np.bool_)
    for row in range(len(jump)):
        if abs(jump[row]) > LARGE_JUMP and abs(normalised[row]) > JUMPED:
            expected = jump[row] * np.sqrt(max(1 - variance[row] / sigma[row] ** 2, 0.0))
            out[row] = abs(normalised[row] - expected) < abs(expected) / 2
    return out


@kernel
def certain(excluded: Mask, jump: Floats, error: Floats, normalised: Floats) -> Mask:
    """Outliers whose whole jump is their error, while the meters around them have not moved.

    The only alternative would be a real change that all those meters missed alike.
    """
    out = np.zeros(len(excluded), np.bool_)
    for row in range(len(excluded)):
        if excluded[row] and abs(normalised[row]) > FIRMLY:
            spread = np.sqrt((error[row] / normalised[row]) ** 2 + DRIFT_VARIANCE)
            out[row] = abs(error[row] - jump[row]) < min(STEADY * spread, abs(jump[row]) / 3)
    return out


@kernel
def unsettled(
    history: History, excluded: Mask, residual: Floats, normalised: Floats, changed: Mask
) -> Mask:
    """The rows to search: all but the outliers of which there is nothing new to learn.

    One that is beyond doubt is searched when its error changes. Any other is while it is young, and
    then where something has `changed`.
    """
    out = np.ones(len(excluded), np.bool_)
    for row in range(len(excluded)):
        if not excluded[row]:
            continue
        if history.cause[row] == 0 and not np.isnan(history.settled[row]):
            noise = abs(residual[row] / normalised[row])
            allowed = ERROR_DRIFT * abs(history.settled[row]) + STEADY * noise
            same = abs(residual[row] - history.settled[row]) < allowed
            out[row] = not (same and abs(normalised[row]) > JUMPED)
        else:
            fits = history.cause[row] == 0 and abs(normalised[row]) < FITS_BADLY
            out[row] = changed[row] or history.age[row] <= YOUNG or fits
    return out


@kernel
def remember(
    history: History,
    value: Floats,
    residual: Floats,
    excluded: Mask,
    cause: Ints,
    trusted: Mask,
    clear: Mask,
) -> History:
    count = len(value)
    now = History(
        excluded, cause, history.trusted.copy(), np.full(count, np.nan), value,
        np.zeros(count, np.int64), np.zeros(count, np.int64),
    )  # fmt: skip
    for row in range(count):
        if trusted[row]:
            now.trusted[row] = value[row] - residual[row]
        if value[row] == history.value[row]:
            now.still[row] = history.still[row] + 1
        if excluded[row]:
            now.age[row] = history.age[row] + 1
            is_settled = clear[row] and (trusted[row] or not np.isnan(history.settled[row]))
            now.settled[row] = residual[row] if is_settled else np.nan
        elif (
            not trusted[row]
            and abs(value[row] - history.value[row]) < abs(history.settled[row]) / 2
        ):
            now.settled[row] = history.settled[row]  # it is back only because nothing checks it now
    return now
