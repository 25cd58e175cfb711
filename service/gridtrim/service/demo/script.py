"""Which faults the demo plants, and what it says of each frame."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from gridtrim.engine.estimate import Verdict
from gridtrim.engine.simulation.recording import DRIFTING_FRAMES
from gridtrim.engine.simulation.simulator import FAULTS, Scan, Simulator
from gridtrim.schemas.errors import InputError
from gridtrim.service.publication import Publication

# The most telling come first, for those who watch only a few frames.
_OPENING = ("gross", "rtu_zero", "false_open", "conforming", "switching", "overwhelm")
SHOWN_WARNINGS = 3
_INDENT = " " * 6


def scans(simulator: Simulator) -> Iterator[Scan]:
    """For ever: a clean scan, then a fault."""
    rest = [name for name in FAULTS if name not in (*_OPENING, "clean")]
    for name in cycle([*_OPENING, *rest]):
        simulator.plant("clean")
        yield simulator.scan()
        try:
            simulator.plant(name)
        except InputError:  # a small grid has no place for some faults
            continue
        for _ in range(DRIFTING_FRAMES if name == "drift" else 1):
            yield simulator.scan()


def commentary(number: int, scan: Scan, publication: Publication) -> Iterator[str]:
    estimate, planted = publication.estimate, scan.planted
    yield f"{number:4}  planted: {'nothing' if planted.name == 'clean' else planted.description}"
    flagged = estimate.points.verdict == Verdict.OUTLIER
    touched = np.isin(publication.model.points.name, planted.points)
    found = [f"status {estimate.status}"]
    if scan.bad.any():
        found.append(f"caught {(flagged & scan.bad).sum()} of {scan.bad.sum()} bad meters")
    found.append(f"{(flagged & ~touched).sum()} good ones blamed")
    errors = abs(estimate.buses.vm_pu - scan.vm_pu)
    if np.isfinite(errors).any():
        found.append(f"voltages within {np.nanmax(errors):.4f} pu")
    yield f"{_INDENT}found:   {', '.join(found)}, {estimate.timing_ms.total:.1f} ms"
    for warning in estimate.warnings[:SHOWN_WARNINGS]:
        yield f"{_INDENT}warning: {warning.code}: {warning.message}"
