"""A calibration as one HTML page: each meter's curve over its data, before and after."""

from html import escape

import numpy as np

from gridtrim.engine.calibration.fit import CalibrationResult
from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.calibration import Curve
from gridtrim.service.dashboard import STATIC
from gridtrim.service.model import LoadedModel

MAX_PLOTS, MAX_DOTS = 1000, 150  # about 4 MB
WIDTH, HEIGHT, LEFT, BOTTOM = 330, 130, 56, 112


def _plot(caption: str, x: Floats, y: Floats, line: Floats, limit: float) -> str:
    """Plot `y` as dots and `line` as a curve, over the sorted `x`. Both are clipped to `limit`."""
    across = LEFT + (WIDTH - LEFT - 4) * (x - x[0]) / (np.ptp(x) or 1)

    def path(values: Floats, step: str) -> str:
        down = 4 + (BOTTOM - 4) * (1 - values.clip(-limit, limit) / limit) / 2
        return "".join(step.format(*at) for at in zip(across, down, strict=True))

    labels = [(LEFT - 4, 12, limit), (LEFT - 4, BOTTOM, -limit), (WIDTH, HEIGHT - 2, x[-1])]
    texts = "".join(f'<text x="{a}" y="{b}" text-anchor="end">{v:.4g}</text>' for a, b, v in labels)
    return (
        f"<figure><figcaption>{caption}</figcaption>"
        f'<svg class="plot" viewBox="0 0 {WIDTH} {HEIGHT}">'
        f'<path class="axis" d="M{LEFT} 4V{BOTTOM}M{LEFT} {BOTTOM / 2 + 2}H{WIDTH}"/>'
        f'<path class="dots" d="{path(y, "M{:.0f} {:.0f}h0")}"/>'
        f'<path d="M{path(line, "{:.0f} {:.1f} ")}"/>'
        f'{texts}<text x="{LEFT}" y="{HEIGHT - 2}">{x[0]:.4g}</text></svg></figure>'
    )


def _plots(model: LoadedModel, found: CalibrationResult, curve: Curve) -> str:
    row = model.point_rows[curve.point]
    readings, value = found.reference.readings[:, row], found.reference.value[:, row]
    shown = np.flatnonzero(np.isfinite(value) & (readings >= curve.low) & (readings <= curve.high))
    if len(shown) < 2:
        return ""
    shown = shown[np.argsort(readings[shown])][:: -(-len(shown) // MAX_DOTS)]
    x, error = readings[shown], value[shown] - readings[shown]
    correction = curve.a + x * (curve.b - 1 + curve.c * x)
    limit = float(f"{1.3 * np.quantile(abs(error), 0.9) + 1e-12:.2g}")
    before = _plot("Before, with the curve", x, error, correction, limit)
    return before + _plot("After", x, error - correction, 0 * x, limit)


def _meter(model: LoadedModel, found: CalibrationResult, curve: Curve, is_plotted: bool) -> str:
    terms = [
        f"{name} = {getattr(curve, name):.5g} ± {(high - low) / 2:.2g}"
        for name, (low, high) in curve.intervals.items()
    ]
    return (
        f'<div class="meter"><div><h2>{escape(curve.point)}</h2>'
        f"<p>{curve.before:.1f} σ off, and within {curve.uncertainty:.1f} σ after.</p>"  # noqa: RUF001
        f"<p>{'<br>'.join(terms)}</p>"
        f'<p class="muted">{escape(curve.unit)}; by {curve.method}, '
        f"on {curve.frames:,} frames</p></div>"
        f"{_plots(model, found, curve) if is_plotted else ''}</div>"
    )


def calibration_report(model: LoadedModel, found: CalibrationResult) -> bytes:
    off = [curve for curve in found.curves if curve.intervals]
    right = [escape(curve.point) for curve in found.curves if not curve.intervals]
    refused = (
        f"<tr><td>{escape(k.point)}</td><td>{escape(k.reason)}</td></tr>" for k in found.refused
    )
    meters = (_meter(model, found, curve, rank < MAX_PLOTS) for rank, curve in enumerate(off))
    title = f"Calibration of {escape(model.grid)}"
    return (
        f'<!doctype html><html lang="en" data-theme="light"><meta charset="utf-8">'
        f'<title>{title}</title><link rel="icon" href="data:,">'
        f"<style>{(STATIC / 'style.css').read_text('utf-8')}</style>"
        f'<body class="report"><section><h1>{title}</h1>'
        f"<p>{len(off):,} meters get a curve, the worst first: "
        "true = a + bM + cM², with 95% confidence. Each plot is the reference less the reading, "
        "over the reading M. In a narrow range, the reading's own noise tilts the dots downwards."
        f"</p>{''.join(meters)}"
        f"<h2>The data cannot tell: {len(found.refused):,}</h2>"
        f"<table>{''.join(refused)}</table><h2>Need no curve: {len(right):,}</h2>"
        f"<p>{', '.join(right)}</p></section></body></html>"
    ).encode()
