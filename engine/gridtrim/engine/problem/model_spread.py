"""Learn from a fit's residuals how far the impedances are off.

Residuals around loops show the model's errors, and those that only the current law sees show the
meters'. Random errors of each kind, put through the same fit, say how much each residual and each
parameter's Lagrange multiplier (Zhu and Abur 2006) would show of it. The two spreads are those
under which the real ones are likeliest.
"""

import numpy as np

from gridtrim.engine.problem.least_squares import Fit, Problem
from gridtrim.engine.runtime.arrays import Floats, rows_of

PROBES = 12  # of each kind of error
TAILS = (
    5.0  # degrees of freedom of Student's t: a wrong parameter or a missed outlier counts little
)
TAILS_BIAS = 1.1  # such a fit finds normal errors narrower by this factor
SAMPLE = 2000  # residuals, and as many multipliers, are enough for a few per cent
SPREADS = np.r_[0.0, np.geomspace(0.004, 0.12, 20)]
SCALES = np.geomspace(0.2, 10.0, 18)
EVIDENCE = 10.0  # log likelihood for an inexact model. Each loop counts several times in it
KEEP_EVIDENCE = 1.0  # enough for a spread that is already in use
SAME = 1.3  # spreads within this factor judge alike


def _likelihoods(problem: Problem, fit: Fit) -> Floats:
    """Of each of the spreads, at its best noise scale."""
    rng, kept = np.random.default_rng(0), problem.shows_noise() & ~fit.excluded
    weight = problem.weight * kept
    sensitivity = problem.sensitivity(fit.state, 1.0)
    by_error, count = sensitivity.of_rows, sensitivity.of_rows.shape[1]
    sigma = problem.sigma * (kept & ~problem.layout.is_zero)
    rows = rows_of(sigma > 0)

    def shown(errors: Floats) -> Floats:
        left = (errors - fit.factored.solve(errors * kept)[1]) * weight
        return np.asarray(np.r_[(left * sigma)[rows], left @ by_error] ** 2)

    real = shown(problem.value - problem.measure(fit.state)[problem.meters.quantity])
    noises, errors = rng.standard_normal((PROBES, len(sigma))), rng.standard_normal((PROBES, count))
    of_noise = np.sum([shown(sigma * each) for each in noises], axis=0)
    of_model = np.sum([shown(sensitivity.shift(each)) for each in errors], axis=0)
    whole = np.r_[np.ones(len(rows)), (weight * (sigma > 0)) @ by_error**2]
    checked = rows_of(of_noise > 0.01 * PROBES * whole + 1e-12)
    checked = checked[:: len(checked) // (2 * SAMPLE) + 1]
    variance = (
        SCALES[:, None, None] ** 2 * of_noise[checked] + SPREADS[:, None] ** 2 * of_model[checked]
    )
    variance /= PROBES * TAILS_BIAS**2
    cost = np.log(variance) + (TAILS + 1) * np.log1p(real[checked] / (TAILS * variance))
    return np.asarray(-cost.sum(axis=2).min(axis=0) / 2)


def next_spread(problem: Problem, fit: Fit, present: float) -> float:
    """The relative spread of the reactances: the present one, unless the residuals refute it."""
    likelihood = _likelihoods(problem, fit)
    best = int(likelihood.argmax())

    if likelihood[best] - likelihood[0] < (KEEP_EVIDENCE if present else EVIDENCE):
        return 0.0
    found = round(float(SPREADS[best]), 4)
    return present if found / SAME < present < found * SAME else found
