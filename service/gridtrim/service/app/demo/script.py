"""Which faults the demo plants, and what it says of each frame."""

from collections.abc import Iterator
from contextlib import suppress
from itertools import cycle

import numpy as np

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import Estimate, TopologyError, Verdict
from gridtrim.engine.simulation.recording import DRIFTING_FRAMES
from gridtrim.engine.simulation.simulator import FAULTS, Scan, Simulator
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.overview import DemoView, Showing
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.rows import element_name

# The clearest faults come first, for those who watch only a few frames.
_OPENING = ("gross", "rtu_zero", "false_open_end", "conforming", "switching", "overwhelm")
BUTTONS = {
    "clean": "No fault",
    "rtu_zero": "Failed RTU",
    "conforming": "Conforming errors",
    "false_open_end": "Wrong breaker",
    "overwhelm": "Too much to survive",
}
SHOWN_WARNINGS = 3
_INDENT = " " * 6


def _plant(simulator: Simulator, name: str) -> None:
    """Every station is then polled at once, so that the next frame shows the whole fault."""
    simulator.plant(name)
    simulator.interrogate()


def _tour(simulator: Simulator, hold: int) -> Iterator[Scan]:
    """Alternate between clean scans and each fault in turn, `hold` scans at a time, for ever."""
    rest = [name for name in FAULTS if name not in (*_OPENING, "clean")]
    for name in cycle([*_OPENING, *rest]):
        _plant(simulator, "clean")
        yield from (simulator.scan() for _ in range(hold))
        try:
            _plant(simulator, name)
        except InputError:  # a small grid has no place for some faults
            continue
        yield from (simulator.scan() for _ in range(DRIFTING_FRAMES if name == "drift" else hold))


def scans(simulator: Simulator, view: DemoView, hold: int) -> Iterator[Scan]:
    """The scans of the tour, or of the fault that a visitor has chosen."""
    tour, planted = _tour(simulator, hold), None
    while True:
        if (chosen := view.chosen) != planted:
            planted = chosen
            _plant(simulator, "clean")
            if chosen not in (None, "clean"):
                yield simulator.scan()  # or the old fault's end would look like part of the new one
                with suppress(InputError):
                    _plant(simulator, str(chosen))
        yield next(tour) if planted is None else simulator.scan()


def score_method(
    method: str, scan: Scan, points: Points, estimate: Estimate, base_mva: float
) -> Showing:
    flagged, is_power = estimate.points.verdict == Verdict.OUTLIER, points.kind != Kind.VM
    errors = abs(estimate.points.estimated - scan.exact) * points.per_unit * base_mva
    errors = errors[points.analog & is_power & np.isfinite(errors)]
    return Showing(
        method=method,
        status=estimate.status,
        worst_error_mw=errors.max() if len(errors) else None,
        caught=(flagged & scan.bad).sum(),
        blamed=(flagged & ~np.isin(points.name, scan.planted.points)).sum(),
    )


def _wrong_status(network: Network, error: TopologyError) -> str:
    element = f"{error.element_type} {element_name(network, error)}"
    outcome = "corrected" if error.applied else "not corrected"
    return f"{element} reads {error.reported}, but is {error.estimated} ({outcome})"


def planted_in(scan: Scan) -> str:
    return "nothing" if scan.planted.name == "clean" else scan.planted.description


def skip_notice(number: int) -> str:
    return f"{number:4}  skipped: this frame gave no result in time"


def commentary(number: int, scan: Scan, result: FrameResult, ours: Showing) -> Iterator[str]:
    estimate = result.estimate
    yield f"{number:4}  planted: {planted_in(scan)}"
    found = [f"status {estimate.status}"]
    if bad := (scan.bad & result.model.points.analog).sum():
        found.append(f"caught {ours.caught} of {bad} bad meters")
    found.append(f"{ours.blamed} good ones blamed")
    network = result.model.network
    _, estimated, true = np.intersect1d(
        estimate.buses.labels.id, network.buses.id, return_indices=True
    )
    errors = abs(estimate.buses.vm_pu[estimated] - scan.vm_pu[true])
    if np.isfinite(errors).any():
        found.append(f"voltages within {np.nanmax(errors):.4f} pu")
    yield f"{_INDENT}found:   {', '.join(found)}, {estimate.timing_ms.total:.1f} ms"
    for error in estimate.topology_errors:
        yield f"{_INDENT}status:  {_wrong_status(network, error)}"
    for warning in estimate.warnings[:SHOWN_WARNINGS]:
        yield f"{_INDENT}warning: {warning.code}: {warning.message}"
