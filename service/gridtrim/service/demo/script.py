"""Which faults the demo plants, and what it says of each frame."""

from collections.abc import Iterator
from itertools import cycle

import numpy as np

from gridtrim.engine.estimate import TopologyError, Verdict
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.recording import DRIFTING_FRAMES
from gridtrim.engine.simulation.simulator import FAULTS, Scan, Simulator
from gridtrim.schemas.errors import InputError
from gridtrim.service.publication import Publication

# The most telling come first, for those who watch only a few frames.
_OPENING = ("gross", "rtu_zero", "false_open_end", "conforming", "switching", "overwhelm")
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


def _wrong_status(network: Network, error: TopologyError) -> str:
    names = {
        "branch": network.branches.name,
        "switch": network.switches.name,
        "shunt": network.shunts.name,
    }
    element = f"{error.element_type} {names[error.element_type][error.element - 1]}"
    outcome = "corrected" if error.applied else "not corrected"
    return f"{element} reads {error.reported}, but is {error.estimated} ({outcome})"


def commentary(number: int, scan: Scan, publication: Publication) -> Iterator[str]:
    estimate, planted = publication.estimate, scan.planted
    yield f"{number:4}  planted: {'nothing' if planted.name == 'clean' else planted.description}"
    flagged = estimate.points.verdict == Verdict.OUTLIER
    touched = np.isin(publication.model.points.name, planted.points)
    found = [f"status {estimate.status}"]
    bad = scan.bad & publication.model.points.analog
    if bad.any():
        found.append(f"caught {(flagged & bad).sum()} of {bad.sum()} bad meters")
    found.append(f"{(flagged & ~touched).sum()} good ones blamed")
    network = publication.model.network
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
