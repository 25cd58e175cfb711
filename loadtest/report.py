"""What every load test leaves behind: tables, a plot, and its verdict on the targets."""

from collections.abc import Sequence
from pathlib import Path

from matplotlib.figure import Figure


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:,.0f}" if abs(value) >= 100 else f"{value:.3g}"
    return "" if value is None else str(value)


def table(headings: Sequence[str], rows: Sequence[Sequence[object]]) -> None:
    for cells in headings, ["---"] * len(headings), *rows:
        print(f"| {' | '.join(map(_cell, cells))} |")
    print(flush=True)


class Report:
    """A load test's plot, and the targets that it has checked."""

    def __init__(self, path: Path) -> None:
        self._path, self._targets = path, []
        self._figure = Figure(figsize=(9, 5), layout="constrained")
        self.axes = self._figure.subplots()

    def at_most(self, name: str, value: float, limit: float) -> None:
        self._targets.append((name, value, f"≤ {limit:g}", value <= limit))

    def at_least(self, name: str, value: float, limit: float) -> None:
        self._targets.append((name, value, f"≥ {limit:g}", value >= limit))

    def finish(self) -> int:
        """The exit status."""
        rows = [(*cells, "met" if met else "MISSED") for *cells, met in self._targets]
        table(("target", "measured", "limit", "verdict"), rows)
        if self.axes.get_legend_handles_labels()[0]:
            self.axes.legend()
        self._path.parent.mkdir(parents=True, exist_ok=True)
        self._figure.savefig(self._path, dpi=120)
        print(f"The plot is {self._path}")
        return int(not all(met for *_, met in self._targets))
