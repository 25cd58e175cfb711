"""Switchings, reported rightly or wrongly. Each function yields its fault at every place."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridtrim.engine.simulation.faults.fault import BaseCase, Fault
from gridtrim.engine.simulation.switchgear import CutSet
from gridtrim.engine.topology.graph import islands


def _wrong_status(base: BaseCase, text: str, cuts: list[CutSet], reads_closed: bool) -> Fault:
    """Make one status of each cut set wrong. The set's other breakers are open, and read so."""
    wrong_slots = [cut[base.rng.integers(len(cut))] if len(cut) > 1 else cut[0] for cut in cuts]
    opened = tuple(slot for cut in cuts for slot in cut if reads_closed or slot not in wrong_slots)
    if base.has_switches:
        names = " and ".join(map(base.switchgear.name, wrong_slots))
        text += f" (wrong: {names})"
    wrong = np.unique(base.status_point[wrong_slots])
    return Fault(text, wrong, gain=0.0, bias=float(reads_closed), opened=opened)


def _end_cuts(base: BaseCase, branch: int) -> list[CutSet]:
    if not base.has_switches:
        return [(2 * branch,), (2 * branch + 1,)]
    return [base.switchgear.isolating(node) for node in base.network.branches.nodes[branch]]


def _redundant_branches(base: BaseCase) -> Iterator[tuple[int, list[CutSet]]]:
    """Each redundant branch with a large metered flow, and the cut sets that open its ends."""
    for branch in base.shuffled(base.redundant_branches(base.loaded)).tolist():
        if all(cuts := _end_cuts(base, branch)):
            yield branch, cuts


def _redundant_ends(base: BaseCase) -> Iterator[tuple[int, str, CutSet]]:
    for branch, cuts in _redundant_branches(base):
        end = int(base.rng.integers(2))
        place = f"{base.branch_name(branch)} at {base.bus_name(base.ends[branch, end])}"
        yield branch, place, cuts[end]


def switching(base: BaseCase) -> Iterator[Fault]:
    for branch, cuts in _redundant_branches(base):
        text = f"The breakers of {base.branch_name(branch)} open, and are rightly reported"
        yield Fault(text, branches=(branch,), opened=cuts[0] + cuts[1])


def false_closed(base: BaseCase) -> Iterator[Fault]:
    for branch, cuts in _redundant_branches(base):
        text = f"The breakers of {base.branch_name(branch)} open, but still read closed"
        yield replace(_wrong_status(base, text, cuts, True), branches=(branch,))


def false_open(base: BaseCase) -> Iterator[Fault]:
    for branch, cuts in _redundant_branches(base):
        text = f"The breakers of {base.branch_name(branch)} read open, but are still closed"
        yield replace(_wrong_status(base, text, cuts, False), branches=(branch,))


def open_end(base: BaseCase) -> Iterator[Fault]:
    for branch, place, cut in _redundant_ends(base):
        text = f"The end of {place} opens, but still reads closed"
        yield replace(_wrong_status(base, text, [cut], True), branches=(branch,))


def false_open_end(base: BaseCase) -> Iterator[Fault]:
    """Without switches a branch has one status, so both of its ends read open."""
    for branch, place, cut in _redundant_ends(base):
        text = f"The end of {place} reads open, but is still closed"
        yield replace(_wrong_status(base, text, [cut], False), branches=(branch,))


def unknown_status(base: BaseCase) -> Iterator[Fault]:
    for branch, place, cut in _redundant_ends(base):
        text = f"The end of {place} opens while its status is invalid, and is assumed closed"
        fault = _wrong_status(base, text, [cut], True)
        yield replace(fault, branches=(branch,), invalid=tuple(fault.wrong.tolist()))


def false_island(base: BaseCase) -> Iterator[Fault]:
    ends, carrying = base.ends, base.carrying
    radial = carrying & base.branches_with(base.loaded) & ~base.redundant_branches(base.loaded)
    for branch in base.shuffled(radial).tolist():
        island = islands(len(base.live), ends[carrying & (np.arange(len(ends)) != branch)])
        cuts = [cut for cut in _end_cuts(base, branch) if cut]
        if cuts and island[ends[branch, 0]] != island[ends[branch, 1]]:
            text = f"The radial {base.branch_name(branch)} reads open, but still carries power"
            cut = cuts[base.rng.integers(len(cuts))]
            yield replace(_wrong_status(base, text, [cut], False), branches=(branch,))


def _splits(base: BaseCase) -> Iterator[tuple[str, CutSet]]:
    for bus in base.shuffled(base.live & base.has_switches).tolist():
        if cut := base.switchgear.splitting(bus, base.rng):
            yield base.bus_name(bus), cut


def bus_split(base: BaseCase) -> Iterator[Fault]:
    for bus, cut in _splits(base):
        yield Fault(f"Breakers split {bus} in two, and are rightly reported", opened=cut)


def false_merge(base: BaseCase) -> Iterator[Fault]:
    for bus, cut in _splits(base):
        yield _wrong_status(base, f"Breakers split {bus} in two, but it reads whole", [cut], True)


def false_split(base: BaseCase) -> Iterator[Fault]:
    for bus, cut in _splits(base):
        yield _wrong_status(base, f"The statuses split {bus} in two, but it is whole", [cut], False)


def false_shunt(base: BaseCase) -> Iterator[Fault]:
    shunts = base.network.shunts
    working = shunts.closed & base.live[base.network.nodes.bus[shunts.node]]
    for shunt in base.shuffled(working & (shunts.admittance != 0)).tolist():
        if cut := base.switchgear.isolating(shunts.node[shunt]):
            out = bool(base.rng.integers(2))
            state = "is switched out, but reads in" if out else "reads out, but is still in"
            yield _wrong_status(base, f"The shunt {shunts.name[shunt]} {state}", [cut], out)


def breaker_false_closed(base: BaseCase) -> Iterator[Fault]:
    for slot in base.rng.permutation(base.switchgear.breakers).tolist():
        yield _wrong_status(base, "A breaker opens, but still reads closed", [(slot,)], True)


def breaker_false_open(base: BaseCase) -> Iterator[Fault]:
    for slot in base.rng.permutation(base.switchgear.breakers).tolist():
        yield _wrong_status(base, "A breaker reads open, but is still closed", [(slot,)], False)
