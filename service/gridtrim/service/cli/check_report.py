"""The result of `gridtrim check` as text: a screen or two for any grid, the worst first."""

import csv
import io
from collections import Counter
from collections.abc import Iterable, Iterator

from gridtrim.engine.runtime.wording import listed
from gridtrim.schemas.audit import Check
from gridtrim.schemas.points import COLUMNS

SHOWN = 5  # rows of each list: with their headings, all fit on two screens
SHOWN_MISMATCHES = 40
SHOWN_OF_A_KIND = 2  # of mistakes, so that a common kind hides no other


def report_lines(check: Check) -> Iterator[str]:
    yield f"{check.grid}: {check.bus_count:,} buses, {check.point_count:,} points"
    if check.matching is not None:
        yield from ("", f"points that do not match the recording: {len(check.matching):,}")
        rows = [f"{found.code}: {found.message}" for found in check.matching[:SHOWN_MISMATCHES]]
        yield from _some(rows, len(check.matching))
    for section in (_mistakes, _observability, _critical, _subsystems, _leverage, _advice):
        yield ""
        yield from section(check)
    yield from ("", "--json prints every list in full.")


def _some(rows: list[str], total: int) -> Iterator[str]:
    yield from (f"  {row}" for row in rows)
    if total > len(rows):
        yield f"  and {total - len(rows):,} more"


def _mistakes(check: Check) -> Iterator[str]:
    yield f"mistakes in the points file: {len(check.mistakes):,}"
    for code, count in Counter(mistake.code for mistake in check.mistakes).items():
        alike = [f"{code}: {mistake.message}" for mistake in check.mistakes if mistake.code == code]
        yield from _some(alike[:SHOWN_OF_A_KIND], count)


def _observability(check: Check) -> Iterator[str]:
    sizes = sorted((len(island.buses) for island in check.islands), reverse=True)
    yield f"observable: {sum(sizes):,} of {check.bus_count:,} buses"
    if len(sizes) > 1:
        yield f"  in {len(sizes):,} islands, with bus counts {listed(sizes)}"
    for state, buses in (
        ("unobservable", check.unobservable_buses),
        ("only with forecasts", check.pseudo_buses),
        ("dead", check.dead_buses),
    ):
        if buses:
            yield f"  {state}: {listed(buses, 'bus', 'buses')}"


def _critical(check: Check) -> Iterator[str]:
    meters, sets = check.critical_meters, check.critical_sets
    yield f"critical meters, whose errors go unseen: {len(meters):,}"
    if meters:
        yield f"  {listed(meters)}"
    yield f"critical sets, in which an error is seen but not pinned: {len(sets):,}"
    yield from _some([listed(names) for names in sets[:SHOWN]], len(sets))


def _subsystems(check: Check) -> Iterator[str]:
    yield f"subsystems: {len(check.subsystems):,}"
    if not check.weakest:
        return
    counts = sorted(Counter(subsystem.tolerated for subsystem in check.subsystems).items())
    yield "  bad meters tolerated: " + ", ".join(f"{bad} in {n:,}" for bad, n in counts)
    yield "  weakest  meters  surplus  tolerated  buses"
    for weak in check.weakest[:SHOWN]:
        figures = f"{weak.meters:6}  {weak.surplus:7}  {weak.tolerated:9}"
        yield f"  {weak.kind:7}  {figures}  {listed(weak.buses)}"


def _leverage(check: Check) -> Iterator[str]:
    found = check.leverage_points
    yield f"leverage points, which pull a least-squares fit to themselves: {len(found):,}"
    rows = [
        f"{listed(worst.points)}: projection statistic {worst.statistic:,.1f}, "
        f"cutoff {worst.cutoff:.1f}"
        for worst in found[:SHOWN]
    ]
    yield from _some(rows, len(found))


def _csv_row(cells: Iterable[object]) -> str:
    text = io.StringIO()
    csv.writer(text, lineterminator="").writerow(cells)
    return text.getvalue()


def _advice(check: Check) -> Iterator[str]:
    yield f"meters to add, the most urgent first: {len(check.advice):,}"
    if not check.advice:
        return
    for advice in check.advice:
        yield f"  {listed(row.point for row in advice.points)}: {advice.reason}"
    yield from ("", _csv_row(COLUMNS))
    for advice in check.advice:
        yield from (_csv_row(getattr(row, name) for name in COLUMNS) for row in advice.points)
