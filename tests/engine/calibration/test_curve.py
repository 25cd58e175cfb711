"""One meter's curve: its terms, its intervals, its refusals and its reach."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from engine.builders import Bench, case, full_metering
from gridtrim.engine.calibration.curve import CurveRefused, fit_curve
from gridtrim.engine.calibration.curves import curves_of
from gridtrim.engine.measurements.frame import Quality
from gridtrim.schemas.calibration import Curve


def fitted(terms, low=20, high=120, spread=1.0, frames=600, seed=0):
    rng = np.random.default_rng(seed)
    shown = rng.uniform(low, high, frames)
    reference = np.polyval(terms[::-1], shown) + rng.normal(0, spread, frames)
    return fit_curve(shown + rng.standard_normal(frames), reference, 1.0, np.full(frames, spread))


@pytest.mark.parametrize(
    "terms", [(0, 1, 0), (3, 1, 0), (0, 1.04, 0), (3, 0.96, 0), (3, 0.96, 1e-3)]
)
def test_it_has_the_terms_that_the_meter_has(terms):
    found, correction = fitted(terms), np.subtract(terms, (0, 1, 0))
    assert ((found.spread > 0) == (correction != 0)).all()
    assert (abs(found.correction - correction) <= 2 * found.spread).all()


def test_a_narrow_range_supports_one_term_and_noise_does_not_shrink_the_gain():
    found = fitted((3, 0.9, 0), 99, 101)
    assert np.count_nonzero(found.spread) == 1
    assert np.polyval(found.correction[::-1], 100) == pytest.approx(-7, abs=0.2)


def test_the_intervals_cover_the_truth_as_often_as_they_say():
    fits = [fitted((4, 0.95, 0), seed=seed, frames=300) for seed in range(100)]
    assert 88 <= sum(abs(f.correction[1] + 0.05) < f.spread[1] for f in fits) <= 99


@pytest.mark.parametrize(
    ("terms", "changes", "reason"),
    [
        ((0, 1, 0), {"frames": 10}, "it takes 30"),
        ((0, 1.02, 0), {"spread": 50.0}, "no better than"),
        ((0, -1, 0), {}, "its sign|no curve fits"),
    ],
)
def test_it_says_why_it_cannot_tell(terms, changes, reason):
    with pytest.raises(CurveRefused, match=reason):
        fitted(terms, **changes)


def test_a_curve_is_not_followed_far_beyond_its_range():
    bench = Bench(case("case14"), full_metering(case("case14")))
    row = next(k for k, unit in enumerate(bench.points.unit) if unit == "MW")
    curve = Curve(point="", unit="MW", b=1.1, c=0.001, low=80, high=120)
    curves, frame, seen = curves_of(bench.points, [curve], [row]), bench.frame(), []
    for reading in (100, 140, 1000, 0):
        frame.values[row] = reading
        corrected = curves.applied_to(bench.points, frame)
        seen.append((corrected.values[row], corrected.quality[row] == Quality.SUSPECT))
        assert corrected.raw is frame and np.count_nonzero(corrected.values != frame.values) <= 1
    assert_allclose(seen, [(120, 0), (173.6, 0), (1033.6, 1), (0, 0)])


def test_spikes_that_a_loose_reference_lets_pass_do_not_bend_the_curve():
    rng, level = np.random.default_rng(0), 50 + 6 * np.sin(np.arange(1400) / 200)
    readings = level + rng.standard_normal(1400) + 2
    readings[rng.permutation(1400)[:12]] += 20
    found = fit_curve(readings, level + rng.normal(0, 8, 1400), 1.0, np.full(1400, 8.0))
    assert np.polyval(found.correction[::-1], [45, 65]) == pytest.approx([-2, -2], abs=0.8)
