"""Show a comparison as a text table and as an SVG plot."""

from collections.abc import Iterator, Sequence

import numpy as np

from gridtrim.engine.runtime.arrays import Floats
from gridtrim.schemas.comparison import Comparison
from gridtrim.service.pipeline.comparison.scoring import ComparedMethod

COLUMNS = {
    "failed": ("failed", "d"), "not ok": ("not_ok", "d"),
    "vm rms": ("vm_rms_pu", ".5f"), "vm worst": ("vm_worst_pu", ".5f"),
    "va rms": ("va_rms_deg", ".3f"), "va worst": ("va_worst_deg", ".3f"),
    "outliers": ("outliers", "d"), "missed": ("missed", "d"), "false": ("false", "d"),
    "median ms": ("median_ms", ".1f"), "worst ms": ("worst_ms", ".1f"),
}  # fmt: skip
# Okabe and Ito's, which the colour-blind can tell apart, and two more.
COLOURS = "#0072b2 #d55e00 #009e73 #cc79a7 #e69f00 #56b4e9 #000000 #999999 #882255".split()  # noqa: SIM905
LEFT, WIDTH, HEIGHT, GAP, LEGEND = 70, 720, 170, 60, 130
MAX_DOTS = 360  # in a line; a longer recording shows the worst frame of each stretch
LEAST = 1e-6  # a logarithmic axis ends here: methods that are this near agree


def _subject(comparison: Comparison) -> str:
    if comparison.against == "truth":
        return "error against the truth"
    return f"disagreement with {comparison.reference or 'the first method'}"


def _trouble(method: str, trouble: str) -> str:
    return trouble if trouble.startswith(method) else f"{method}: {trouble}"


def table(comparison: Comparison) -> Iterator[str]:
    yield f"Frames: {comparison.frames:,}. vm (pu) and va (degrees): {_subject(comparison)}."
    unknown = () if comparison.against == "truth" else ("missed", "false")
    columns = {title: column for title, column in COLUMNS.items() if title not in unknown}
    rows = [["method", *columns]]
    for figures in comparison.methods:
        values = [(getattr(figures, field), form) for field, form in columns.values()]
        cells = [
            format(value, form) if value is not None and figures.frames else "-"
            for value, form in values
        ]
        rows.append([figures.method, str(figures.failed), *cells[1:]])
    first, *widths = (max(map(len, column)) for column in zip(*rows, strict=True))
    yield ""
    for name, *cells in rows:
        yield "  ".join([name.ljust(first), *map(str.rjust, cells, widths)])
    if troubles := [_trouble(s.method, s.trouble) for s in comparison.methods if s.trouble]:
        yield from ("", *troubles)


def _text(x: float, y: float, words: str, anchor: str = "start", colour: str = "black") -> str:
    return f'<text x="{x:.0f}" y="{y:.0f}" text-anchor="{anchor}" fill="{colour}">{words}</text>'


def _line(x: Floats, y: Floats, colour: str) -> str:
    """A line with a dot for each frame, and a gap where a frame has no value."""
    moves = np.where(np.r_[False, np.isfinite(y[:-1])], "L", "M")
    path = "".join(
        f"{move}{a:.1f} {b:.1f}m-1 0h2m-1 0"
        for move, a, b in zip(moves, x, y, strict=True)
        if np.isfinite(b)
    )
    return f'<path d="{path}" fill="none" stroke="{colour}" stroke-width="1.5"/>'


def _panel(top: int, title: str, lines: dict[str, Floats], frames: int) -> Iterator[str]:
    """One logarithmic plot. The keys of `lines` are their colours."""
    starts = np.arange(0, frames, -(-frames // MAX_DOTS))
    logs = {c: np.log10(np.fmax.reduceat(line, starts).clip(LEAST)) for c, line in lines.items()}
    known = [value for line in logs.values() for value in line[np.isfinite(line)]] or [0.0]
    low, high = int(np.floor(min(known))), int(np.floor(max(known))) + 1
    scale, pitch = HEIGHT / (high - low), WIDTH / max(frames - 1, 1)
    yield _text(LEFT, top - 10, title)
    for decade in range(low, high + 1):
        y = top + (high - decade) * scale
        yield f'<path d="M{LEFT} {y:.0f}h{WIDTH}" stroke="#ddd"/>'
        yield _text(LEFT - 8, y + 4, f"{10.0**decade:g}", "end")
    for frame in range(0, frames, -(-frames // 10)):
        yield _text(LEFT + frame * pitch, top + HEIGHT + 16, f"{frame + 1:,}", "middle")
    for colour, line in logs.items():
        yield _line(LEFT + starts * pitch, top + (high - line) * scale, colour)


def plot(comparison: Comparison, methods: Sequence[ComparedMethod]) -> str:
    """No text in the plot comes from the user, so none needs escaping."""
    subject = _subject(comparison)
    titles = {
        "va_rms": f"Angles: rms {subject} in each frame, degrees",
        "vm_rms": f"Magnitudes: rms {subject} in each frame, pu",
        "ms": "Time of each frame, ms",
    }
    drawn = dict(zip(COLOURS, (e for e in methods if e.pipeline), strict=False))
    width, height = LEFT + WIDTH + LEGEND, len(titles) * (HEIGHT + GAP) + GAP // 2
    parts = [
        f'<svg xmlns="http://www.w3.org/2000/svg" width="{width}" height="{height}" '
        'font-family="sans-serif" font-size="13"><rect width="100%" height="100%" fill="white"/>'
    ]
    for k, (figure, title) in enumerate(titles.items()):
        lines = {
            colour: compared.series(figure)
            for colour, compared in drawn.items()
            if figure == "ms" or compared.method != comparison.reference
        }
        parts += _panel(GAP // 2 + k * (HEIGHT + GAP), title, lines, comparison.frames)
    for k, (colour, compared) in enumerate(drawn.items()):
        parts.append(_text(LEFT + WIDTH + 20, GAP + 20 * k, f"■ {compared.method}", colour=colour))
    return "\n".join([*parts, _text(LEFT + WIDTH / 2, height - 20, "frame", "middle"), "</svg>\n"])
