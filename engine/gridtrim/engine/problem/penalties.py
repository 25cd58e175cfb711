"""What it costs to call a meter wrong, on the scale of the objective J, which is -2 log likelihood.

An explanation of a frame costs J plus the price of each meter that it rejects. A price is -2 log
of the odds that the meter is wrong in that way, so the cheapest explanation is the likeliest.
"""

import math
from typing import NamedTuple

import numpy as np

from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.engine.runtime.jit import inlined, inner, kernel

LEAST_PENALTY = 16.0  # a 4 sigma test
PENALTY_OVER_ODDS = 7.0  # keeps the false alarms of a clean frame to about one in a hundred frames
JUMPED = 5.0  # sigmas from the last estimate, beyond what noise and the drift of a scan give
JUMP_PENALTIES = (4.0, 8.0)  # of a meter whose whole jump is its error: when many are bad, and few
STEADY = 3.0
STEADY_EXTRA = 9.0  # to be wrong and steady, its error must cancel a real change
DRIFT_VARIANCE = 4.0  # of a quantity's true change in one scan, in sigma²
SIGNATURE_DISCOUNT = 6.0  # at most, for a reading that is the truth reversed, or a twin's error
TYPICAL_READING = 40.0  # sigmas
TIE = 0.35  # enough to break a tie, and too little to carry a rival out of the margin
HUGE = 60.0  # sigmas; errors are the rarer, the further they go beyond it
HUGE_EXTRA = 12.0  # at most
GROUP_PENALTY = 1.5  # meters, for a cause that many share
MARGIN = 7.5  # a rival that costs this much more is forty times less likely
CLEAN_MARGIN = 2.0


class Evidence(NamedTuple):
    """Of each candidate. Readings and jumps are in sigmas, and NaN where they are to be ignored."""

    penalty: Floats  # of an error that has no signature
    jump: Floats  # from the last trusted estimate, if it has jumped
    reading: Floats
    sigma: Floats
    family: Ints  # flows and injections of one RTU, bus and kind of power; -1 for other meters
    is_injection: Ints
    jump_penalty: float


def base_penalties(meters: int, outliers: int) -> tuple[float, float]:
    """Of any error, and of one that is a jump. The rarer bad meters are, the dearer is another."""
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
    penalty, jump, reading, sigma, family, is_injection, jump_penalty = evidence
    return Evidence(
        penalty[rows],
        jump[rows],
        reading[rows],
        sigma[rows],
        family[rows],
        is_injection[rows],
        jump_penalty,
    )


@inlined
def extra_margin(evidence: Evidence) -> float:
    """For a rival that only rejects more. Noise offers those in every frame, however clean."""
    return CLEAN_MARGIN + 1.3 * (JUMP_PENALTIES[1] - evidence.jump_penalty)


@inlined
def jumped_penalty(evidence: Evidence, k: int, error: float) -> float:
    """Of an error that is a jump. Small ones come of drift and noise, and earn little."""
    earned = min(error**2, evidence.jump[k] ** 2) / DRIFT_VARIANCE - DRIFT_VARIANCE
    penalty: float = max(evidence.penalty[k] - earned, evidence.jump_penalty)
    return penalty


@inlined
def least_penalty(evidence: Evidence, k: int) -> float:
    """A bound below `penalty_of`."""
    penalty: float = evidence.penalty[k]
    if not np.isnan(evidence.reading[k]):
        penalty -= SIGNATURE_DISCOUNT
    if np.isnan(evidence.jump[k]):
        return penalty
    twin = evidence.jump_penalty / 2 if evidence.is_injection[k] > 0 else 0.0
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
    """An injection that its RTU adds up from the flows inherits a flow's error."""
    k, best = chosen[a], 0.0
    for b, other in enumerate(chosen):
        related = evidence.family[k] >= 0 and evidence.family[k] == evidence.family[other]
        if related and evidence.is_injection[k] > evidence.is_injection[other]:
            ratio = evidence.sigma[other] / evidence.sigma[k]
            best = max(
                best, _discount(error[a], error[b] * ratio, variance[a] + variance[b] * ratio**2)
            )
    return best


@inlined
def penalty_of(evidence: Evidence, chosen: Ints, error: Floats, variance: Floats) -> float:
    """Of rejecting the chosen candidates, whose errors would then be estimated as given."""
    total = 0.0
    for a in range(len(chosen)):
        k, e = chosen[a], error[a]
        penalty, twin = evidence.penalty[k], 0.0
        if not np.isnan(evidence.reading[k]):
            extra = min(4 * np.log(max(abs(e) / HUGE, 1.0)), HUGE_EXTRA)
            reversal = _discount(e, 2 * evidence.reading[k], variance[a] + 3)
            twin = _twin_discount(evidence, chosen, error, variance, a)
            # Small flows are commoner than large ones, so an error more often inflates a reading.
            inflated = abs(evidence.reading[k]) - abs(evidence.reading[k] - e)
            leaning = min(max(2 * inflated / TYPICAL_READING, -TIE), TIE)
            extra -= leaning * (abs(e) > JUMPED)
            penalty -= max(reversal, twin if twin > 0 else -extra)
        if not np.isnan(evidence.jump[k]):
            unexplained = (e - evidence.jump[k]) ** 2 / (variance[a] + DRIFT_VARIANCE)
            as_jump = jumped_penalty(evidence, k, e)
            penalty = min(penalty, as_jump - min(twin, evidence.jump_penalty / 2) + unexplained)
        total += penalty
    return total
