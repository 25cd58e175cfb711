"""What it costs to call something wrong, on the scale of the objective J (-2 log likelihood).

An explanation of a frame costs J plus a penalty for each thing that it calls wrong. A penalty is -2
log of the odds of that fault, so the cheapest explanation is the likeliest.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtrim.engine.problem.thresholds import JUMPED
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.jit import inlined, inner, kernel

# A meter.
LEAST_PENALTY = 16.0  # a 4 sigma test
PENALTY_OVER_ODDS = 7.0  # keeps the false alarms of a clean frame to about one in a hundred frames
JUMP_PENALTIES = (4.0, 8.0)  # if its whole jump is its error: when many meters are bad, and few
HELD_PENALTY = 4.0  # of an outlier that was beyond doubt: it is back within 2 standard deviations
JUMPED_PENALTY = 12.0  # a subsystem cannot tell whether a jump is the error, so it goes half way
STEADY_EXTRA = 9.0  # to be wrong and steady, its error must cancel a real change
DRIFT_VARIANCE = 4.0  # of a quantity's true change in one scan, in sigma²
SIGNATURE_DISCOUNT = 6.0  # at most: for the truth reversed, or an error shared with a flow
REVERSAL_VARIANCE = 3.0  # the test for a reversal doubles the reading, and so its noise
TYPICAL_READING = 40.0  # sigmas; an error more often makes a reading larger than smaller ...
TIE = 0.35  # ... which is worth enough to break a tie, and too little to leave the margin
# Of two meters that explain a misfit equally, the less well checked can do so with more errors.
TYPICAL_ERROR, SIZE_EXTRA = 15.0, 2.0  # so an error below so many sigmas costs up to this much more
HUGE = 60.0  # sigmas; errors are the rarer, the further they go beyond it ...
HUGE_SLOPE, HUGE_EXTRA = 4.0, 12.0  # ... by this much for each factor of e, up to this much

# Other faults. The first three are in meters' penalties.
GROUP_PENALTY = 1.5  # one cause that an RTU's meters share
ZERO_INJECTION_PENALTY = 2.0  # a model is checked more often than a meter is
IMPOSSIBLE = 2.0  # 0 kV on a live bus, a live bus without a source, and the like
ODD_GAIN_PENALTY = 6.0  # more, for a gain other than -1: it is rarer, and has been fitted
ASSUMED_PENALTY = 4.0  # a status that nobody reports; a reported one costs what a meter does
OUTDATED_PENALTY = 4.0  # at most, of an old reading that no longer fits, when statuses are tried
HALF_OPEN = 8.0  # more, for one end of a branch whose point speaks for both

# Comparing explanations.
MARGIN = 7.5  # an alternative that costs this much more is forty times less likely
CLEAN_MARGIN = 2.0  # the same in a clean frame, for an alternative that only rejects more ...
MARGIN_GROWTH = 1.3  # ... which grows to about the usual margin as bad meters become common
SAFE_MARGIN = 2.0  # beyond the margin: a choice this safe is not searched again in the next frame
TIE_MARGIN = 3.0  # within it the odds are under five to one, and neither meter is named
STILL_TIED = 4.5  # the same for a meter that has been questionable: noise must not name it
STATUS_GAIN = 1.5  # that overruling a reported status needs
HELD_GAIN = 3.0  # that a change needs beside an earlier frame's outlier: more than noise gives
LEAST_GAIN = 0.5  # a tie changes nothing, or two changes could undo each other for ever

NEVER = 1e12  # of a row that may not be rejected

# Parameters, beyond a meter's penalty, by their `Mobility`. A listed one ties with one bad meter, a
# shown one leaves a doubt beside it, and the others need more than one meter to speak for them.
MOBILITY_EXTRAS = (0.0, TIE_MARGIN + 1.5, MARGIN + 5, MARGIN + 1)
READ_EXTRA = MARGIN + 5  # a tap that is telemetered, and whose reading stands still
MOVED_EXTRA = -MARGIN - 1  # one whose reading has just changed is likelier wrong than the meters
CORRECTED_EXTRA = -MARGIN / 2  # what was wrong once may be again


class Evidence(NamedTuple):
    """What sets each row's penalty. Readings and jumps are in sigmas, and NaN if not to be used."""

    penalty: Floats  # of an error that has no signature
    jump: Floats  # from the last trusted estimate, if it has jumped
    reading: Floats
    sigma: Floats
    family: Ints  # flows and injections of one RTU, bus and kind of power; -1 for other meters
    on_bus: Ints
    jump_penalty: float


def base_penalties(meters: int, outliers: int) -> tuple[float, float]:
    """Of any error, and of one that is a jump. Both are higher where bad meters are rare."""
    odds = 2 * math.log(max(meters, 1) / (outliers + 1))
    return max(LEAST_PENALTY, odds + PENALTY_OVER_ODDS), min(
        max(odds, JUMP_PENALTIES[0]), JUMP_PENALTIES[1]
    )


@kernel
def flat_evidence(penalty: Floats) -> Evidence:
    unknown, nobody = np.full(len(penalty), np.nan), np.full(len(penalty), -1)
    return Evidence(penalty, unknown, unknown, unknown, nobody, nobody, 0.0)


@inner
def select(evidence: Evidence, rows: Ints) -> Evidence:
    penalty, jump, reading, sigma, family, on_bus, jump_penalty = evidence
    return Evidence(
        penalty[rows],
        jump[rows],
        reading[rows],
        sigma[rows],
        family[rows],
        on_bus[rows],
        jump_penalty,
    )


@inlined
def extra_margin(evidence: Evidence) -> float:
    """The margin for an alternative that only rejects more, as noise offers in every frame."""
    return CLEAN_MARGIN + MARGIN_GROWTH * (JUMP_PENALTIES[1] - evidence.jump_penalty)


@inlined
def jumped_penalty(evidence: Evidence, k: int, error: float) -> float:
    """Of an error that equals a jump. A small jump may be drift or noise, and lowers it little."""
    earned = min(error**2, evidence.jump[k] ** 2) / DRIFT_VARIANCE - DRIFT_VARIANCE
    penalty: float = max(evidence.penalty[k] - earned, evidence.jump_penalty)
    return penalty


@inlined
def least_penalty(evidence: Evidence, k: int) -> float:
    """A bound below `penalty_of`."""
    penalty: float = evidence.penalty[k]
    if not np.isnan(evidence.reading[k]) and penalty > HELD_PENALTY:
        penalty -= SIGNATURE_DISCOUNT
    if np.isnan(evidence.jump[k]):
        return penalty
    twin = evidence.jump_penalty / 2 if evidence.on_bus[k] > 0 else 0.0
    return min(penalty, jumped_penalty(evidence, k, np.inf) - twin)


@inlined
def _discount(error: float, expected: float, variance: float) -> float:
    """The log odds that a predicted error earns: the sharper the prediction, the more."""
    earned: float = min(np.log(max(error**2 / variance, 1.0)), SIGNATURE_DISCOUNT)
    return earned - (error - expected) ** 2 / variance


@inlined
def _twin_discount(
    evidence: Evidence, chosen: Ints, error: Floats, variance: Floats, a: int
) -> float:
    """For an injection that shares a flow's error, as when its RTU adds it up from the flows."""
    k, best = chosen[a], 0.0
    for b, other in enumerate(chosen):
        related = evidence.family[k] >= 0 and evidence.family[k] == evidence.family[other]
        if related and evidence.on_bus[k] > evidence.on_bus[other]:
            ratio = evidence.sigma[other] / evidence.sigma[k]
            best = max(
                best, _discount(error[a], error[b] * ratio, variance[a] + variance[b] * ratio**2)
            )
    return best


@inlined
def meter_penalty(evidence: Evidence, k: int, error: float, variance: float, twin: float) -> float:
    """Of rejecting one meter, whose error would then be estimated with this variance.

    Every stage that compares explanations charges this. `twin` is the discount for sharing the
    error of another rejected meter.
    """
    penalty: float = evidence.penalty[k]
    reading = evidence.reading[k]
    if not np.isnan(reading) and penalty > HELD_PENALTY:
        extra = min(HUGE_SLOPE * np.log(max(abs(error) / HUGE, 1.0)), HUGE_EXTRA)
        extra += min(max(2 * np.log(TYPICAL_ERROR / abs(error)), -SIZE_EXTRA), SIZE_EXTRA)
        reversal = _discount(error, 2 * reading, variance + REVERSAL_VARIANCE)
        inflated = abs(reading) - abs(reading - error)
        extra -= min(max(2 * inflated / TYPICAL_READING, -TIE), TIE) * (abs(error) > JUMPED)
        penalty -= max(reversal, twin if twin > 0 else -extra)
    if not np.isnan(evidence.jump[k]):
        unexplained = (error - evidence.jump[k]) ** 2 / (variance + DRIFT_VARIANCE)
        as_jump = jumped_penalty(evidence, k, error) - min(twin, evidence.jump_penalty / 2)
        penalty = min(penalty, as_jump + unexplained)
    return penalty


@inlined
def penalty_of(evidence: Evidence, chosen: Ints, error: Floats, variance: Floats) -> float:
    """Of rejecting the chosen candidates together."""
    total = 0.0
    for a, k in enumerate(chosen):
        has_reading = not np.isnan(evidence.reading[k])
        twin = _twin_discount(evidence, chosen, error, variance, a) if has_reading else 0.0
        total += meter_penalty(evidence, k, error[a], variance[a], twin)
    return total


@kernel
def outlier_penalties(evidence: Evidence, rows: Ints, error: Floats, fitted: Floats) -> Floats:
    """Of each of these outliers by itself. `error` and the `fitted` variance run over all rows."""
    out = np.empty(len(rows))
    for a, k in enumerate(rows):
        out[a] = meter_penalty(evidence, k, error[k], 1 + fitted[k] / evidence.sigma[k] ** 2, 0.0)
    return out
