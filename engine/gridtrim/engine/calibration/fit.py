"""Calibrate every meter that is not trusted, by the best method that its data allow."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridtrim.engine.calibration import local
from gridtrim.engine.calibration.comparative import Test
from gridtrim.engine.calibration.curve import CannotTell, Fitted, fit_curve
from gridtrim.engine.calibration.curves import Curves, curves_of
from gridtrim.engine.calibration.reference import Known, Reference, readings_of, reference_of
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.calibration import Curve, Refusal, Way

PASSES = 2
USUAL_GAIN_ERROR, USUAL_OFFSET = 0.03, 2.0  # of a meter not yet calibrated; the second in sigma
DIGITS = 9
_CURVED = (*range(Kind.STATUS), Kind.IM)  # an angle or a tap has no gain
UNREACHED = (
    "the trusted meters give it no reference: they do not observe its place, "
    "or it is only part of a bus's injection"
)


class Findings(NamedTuple):
    curves: list[Curve]  # the worst meter first
    refused: list[Refusal]
    reference: Reference


def _curve(points: Points, point: int, fitted: Fitted, method: Way) -> Curve:
    def short(value: float) -> float:
        return float(f"{value:.{DIGITS}g}")

    terms = dict(zip("abc", fitted.correction + np.array([0, 1, 0]), strict=True))
    halves = zip(terms.items(), fitted.spread, strict=True)
    return Curve.model_validate(
        {name: short(value) for name, value in terms.items()}
        | {
            "point": points.name[point],
            "unit": points.unit[point],
            "low": short(fitted.low),
            "high": short(fitted.high),
            "intervals": {k: (short(v - half), short(v + half)) for (k, v), half in halves if half},
            "method": method,
            "frames": fitted.frames,
            "before": round(fitted.before, 3),
            "uncertainty": round(fitted.uncertainty, 3),
        }
    )


def _propagated(
    points: Points, reference: Reference, wanted: Mask
) -> tuple[dict[int, Curve], dict[int, str]]:
    curves, refused = {}, {}
    for point in np.flatnonzero(wanted).tolist():
        readings, value, spread = (table[:, point] for table in reference)
        both = np.isfinite(readings + value)
        try:
            if np.isfinite(readings).any() and not both.any():
                raise CannotTell(UNREACHED)
            fitted = fit_curve(readings[both], value[both], points.sigma[point], spread[both])
            curves[point] = _curve(points, point, fitted, "propagation")
        except CannotTell as reason:
            refused[point] = str(reason)
    return curves, refused


def _as_arrays(points: Points, curves: dict[int, Curve]) -> Curves:
    return curves_of(points, list(curves.values()), list(curves))


def _corrected(readings: Floats, curves: Curves) -> Floats:
    corrected = readings.copy()
    corrected[:, curves.rows] += curves.correction(readings[:, curves.rows])
    return corrected


def calibrate(
    network: Network,
    points: Points,
    frames: Sequence[Frame],
    trusted: Mask,
    tolerance_pu: float = 0.002,
    test: Test = "winsorised",
    progress: Callable[[], None] = lambda: None,
) -> Findings:
    """`progress` is called for each frame of each pass."""
    wanted, curves = np.isin(points.kind, _CURVED) & ~points.pseudo & ~trusted, dict[int, Curve]()
    readings = readings_of(points, frames)
    size = np.quantile(np.nan_to_num(abs(readings)), 0.9, axis=0)
    bias = np.hypot(USUAL_GAIN_ERROR * size, USUAL_OFFSET * points.sigma) * wanted
    for _ in range(PASSES):
        bias[list(curves)] = [curve.uncertainty * points.sigma[k] for k, curve in curves.items()]
        known = Known(_as_arrays(points, curves), bias)
        reference = reference_of(network, points, frames, readings, trusted, known, progress)
        curves, refused = _propagated(points, reference, wanted)

    def take(found: local.Found, method: Way) -> None:
        for point, fitted in found:
            curves[point], wanted[point] = _curve(points, point, fitted, method), False

    wanted[list(curves)] = False
    take(
        local.by_comparison(network, points, readings, wanted.copy(), tolerance_pu, test),
        "comparative",
    )
    if wanted.any():
        right, corrected = trusted.copy(), _corrected(readings, _as_arrays(points, curves))
        right[list(curves)] = True
        offsets = dict(
            local.by_offset(points, readings, wanted, local.open_ends(network, points, frames))
        )
        take(iter(offsets.items()), "offset")
        take(local.by_transformer(network, points, corrected, right, offsets), "transformer")
    refusals = [
        Refusal(point=points.name[k], reason=refused[k]) for k in np.flatnonzero(wanted).tolist()
    ]
    return Findings(sorted(curves.values(), key=lambda curve: -curve.before), refusals, reference)
