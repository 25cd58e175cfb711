"""Calibrate every meter that is not trusted, by the best method that its data allow."""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from gridtrim.engine.calibration.comparative import VoltageTest
from gridtrim.engine.calibration.curve import CurveFit, CurveRefused, fit_curve
from gridtrim.engine.calibration.curves import Curves, curves_of
from gridtrim.engine.calibration.reference import (
    PriorCalibration,
    ReferenceValues,
    compute_reference,
    good_readings,
)
from gridtrim.engine.calibration.substation import (
    PointFits,
    by_comparison,
    by_offset,
    by_transformer,
    open_ends,
)
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.calibration import Curve, Refusal, Way

PASSES = 2
USUAL_GAIN_ERROR, USUAL_OFFSET = 0.03, 2.0  # of a meter not yet calibrated; the second in sigma
DIGITS = 9
_CALIBRATED_KINDS = (*range(Kind.STATUS), Kind.IM)  # an angle or a tap has no gain
UNREACHED = (
    "the trusted meters give it no reference: they do not observe its place, "
    "or it is only part of a bus's injection"
)


class CalibrationResult(NamedTuple):
    """The fitted curves, the meters that got none, and the reference values used."""

    curves: list[Curve]  # the worst meter first
    refused: list[Refusal]
    reference: ReferenceValues


def _curve(points: Points, point: int, fitted: CurveFit, method: Way) -> Curve:
    def rounded(value: float) -> float:
        return float(f"{value:.{DIGITS}g}")

    terms = dict(zip("abc", fitted.correction + np.array([0, 1, 0]), strict=True))
    halves = zip(terms.items(), fitted.spread, strict=True)
    return Curve.model_validate(
        {name: rounded(value) for name, value in terms.items()}
        | {
            "point": points.name[point],
            "unit": points.unit[point],
            "low": rounded(fitted.low),
            "high": rounded(fitted.high),
            "intervals": {
                k: (rounded(v - half), rounded(v + half)) for (k, v), half in halves if half
            },
            "method": method,
            "frames": fitted.frames,
            "before": round(fitted.before, 3),
            "uncertainty": round(fitted.uncertainty, 3),
        }
    )


def _fit_to_reference(
    points: Points, reference: ReferenceValues, uncalibrated: Mask
) -> tuple[dict[int, Curve], dict[int, str]]:
    curves, refused = {}, {}
    for point in np.flatnonzero(uncalibrated).tolist():
        readings, value, spread = (table[:, point] for table in reference)
        both = np.isfinite(readings + value)
        try:
            if np.isfinite(readings).any() and not both.any():
                raise CurveRefused(UNREACHED)
            fitted = fit_curve(readings[both], value[both], points.sigma[point], spread[both])
            curves[point] = _curve(points, point, fitted, "propagation")
        except CurveRefused as reason:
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
    test: VoltageTest = "winsorised",
    progress: Callable[[], None] = lambda: None,
) -> CalibrationResult:
    """`progress` is called for each frame of each pass."""
    uncalibrated = np.isin(points.kind, _CALIBRATED_KINDS) & ~points.pseudo & ~trusted
    curves = dict[int, Curve]()
    readings = good_readings(points, frames)
    size = np.quantile(np.nan_to_num(abs(readings)), 0.9, axis=0)
    bias = np.hypot(USUAL_GAIN_ERROR * size, USUAL_OFFSET * points.sigma) * uncalibrated
    for _ in range(PASSES):
        bias[list(curves)] = [curve.uncertainty * points.sigma[k] for k, curve in curves.items()]
        prior = PriorCalibration(_as_arrays(points, curves), bias)
        reference = compute_reference(network, points, frames, readings, trusted, prior, progress)
        curves, refused = _fit_to_reference(points, reference, uncalibrated)

    def accept(found: PointFits, method: Way) -> None:
        for point, fitted in found:
            curves[point], uncalibrated[point] = _curve(points, point, fitted, method), False

    uncalibrated[list(curves)] = False
    wanted = uncalibrated.copy()
    accept(by_comparison(network, points, readings, wanted, tolerance_pu, test), "comparative")
    if uncalibrated.any():
        accurate, corrected = trusted.copy(), _corrected(readings, _as_arrays(points, curves))
        accurate[list(curves)] = True
        offsets = dict(
            by_offset(points, readings, uncalibrated, open_ends(network, points, frames))
        )
        accept(iter(offsets.items()), "offset")
        accept(by_transformer(network, points, corrected, accurate, offsets), "transformer")
    left = np.flatnonzero(uncalibrated).tolist()
    refusals = [Refusal(point=points.name[k], reason=refused[k]) for k in left]
    return CalibrationResult(
        sorted(curves.values(), key=lambda curve: -curve.before), refusals, reference
    )
