"""Switchings, rightly and wrongly reported. Each function yields the places that could serve."""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np

from gridtrim.engine.simulation.scene import Fault, Scene
from gridtrim.engine.simulation.switchgear import Cut
from gridtrim.engine.topology.graph import islands


def _misread(scene: Scene, words: str, cuts: list[Cut], reads_closed: bool) -> Fault:
    """One status of each cut is wrong. The rest of the cut is open, and rightly reported."""
    keys = [cut[scene.rng.integers(len(cut))] if len(cut) > 1 else cut[0] for cut in cuts]
    opened = tuple(slot for cut in cuts for slot in cut if reads_closed or slot not in keys)
    if scene.has_switches:
        names = " and ".join(map(scene.switchgear.name, keys))
        words += f" (wrong: {names})"
    wrong = np.unique(scene.status_point[keys])
    return Fault(words, wrong, gain=0.0, bias=float(reads_closed), opened=opened)


def _end_cuts(scene: Scene, branch: int) -> list[Cut]:
    if not scene.has_switches:
        return [(2 * branch,), (2 * branch + 1,)]
    return [scene.switchgear.isolating(node) for node in scene.network.branches.nodes[branch]]


def _spare(scene: Scene) -> Iterator[tuple[int, list[Cut]]]:
    """Each spare branch whose meters show a large flow, and what opens its two ends."""
    for branch in scene.shuffled(scene.spare_branches(scene.loaded)).tolist():
        if all(cuts := _end_cuts(scene, branch)):
            yield branch, cuts


def _spare_ends(scene: Scene) -> Iterator[tuple[int, str, Cut]]:
    for branch, cuts in _spare(scene):
        end = int(scene.rng.integers(2))
        place = f"{scene.branch_name(branch)} at {scene.bus_name(scene.ends[branch, end])}"
        yield branch, place, cuts[end]


def switching(scene: Scene) -> Iterator[Fault]:
    for branch, cuts in _spare(scene):
        words = f"The breakers of {scene.branch_name(branch)} open, and are rightly reported"
        yield Fault(words, branches=(branch,), opened=cuts[0] + cuts[1])


def false_closed(scene: Scene) -> Iterator[Fault]:
    for branch, cuts in _spare(scene):
        words = f"The breakers of {scene.branch_name(branch)} open, but still read closed"
        yield replace(_misread(scene, words, cuts, True), branches=(branch,))


def false_open(scene: Scene) -> Iterator[Fault]:
    for branch, cuts in _spare(scene):
        words = f"The breakers of {scene.branch_name(branch)} read open, but are still closed"
        yield replace(_misread(scene, words, cuts, False), branches=(branch,))


def open_end(scene: Scene) -> Iterator[Fault]:
    for branch, place, cut in _spare_ends(scene):
        words = f"The end of {place} opens, but still reads closed"
        yield replace(_misread(scene, words, [cut], True), branches=(branch,))


def false_open_end(scene: Scene) -> Iterator[Fault]:
    """Without switches a branch has one status, so both of its ends read open."""
    for branch, place, cut in _spare_ends(scene):
        words = f"The end of {place} reads open, but is still closed"
        yield replace(_misread(scene, words, [cut], False), branches=(branch,))


def unknown_status(scene: Scene) -> Iterator[Fault]:
    for branch, place, cut in _spare_ends(scene):
        words = f"The end of {place} opens while its status is invalid, and is assumed closed"
        fault = _misread(scene, words, [cut], True)
        yield replace(fault, branches=(branch,), invalid=tuple(fault.wrong.tolist()))


def false_island(scene: Scene) -> Iterator[Fault]:
    ends, carrying = scene.ends, scene.carrying
    radial = carrying & scene.branches_with(scene.loaded) & ~scene.spare_branches(scene.loaded)
    for branch in scene.shuffled(radial).tolist():
        island = islands(len(scene.live), ends[carrying & (np.arange(len(ends)) != branch)])
        cuts = [cut for cut in _end_cuts(scene, branch) if cut]
        if cuts and island[ends[branch, 0]] != island[ends[branch, 1]]:
            words = f"The radial {scene.branch_name(branch)} reads open, but still carries power"
            cut = cuts[scene.rng.integers(len(cuts))]
            yield replace(_misread(scene, words, [cut], False), branches=(branch,))


def _splits(scene: Scene) -> Iterator[tuple[str, Cut]]:
    for bus in scene.shuffled(scene.live & scene.has_switches).tolist():
        if cut := scene.switchgear.splitting(bus, scene.rng):
            yield scene.bus_name(bus), cut


def bus_split(scene: Scene) -> Iterator[Fault]:
    for bus, cut in _splits(scene):
        yield Fault(f"Breakers split {bus} in two, and are rightly reported", opened=cut)


def false_merge(scene: Scene) -> Iterator[Fault]:
    for bus, cut in _splits(scene):
        yield _misread(scene, f"Breakers split {bus} in two, but it reads whole", [cut], True)


def false_split(scene: Scene) -> Iterator[Fault]:
    for bus, cut in _splits(scene):
        yield _misread(scene, f"The statuses split {bus} in two, but it is whole", [cut], False)


def false_shunt(scene: Scene) -> Iterator[Fault]:
    shunts = scene.network.shunts
    working = shunts.closed & scene.live[scene.network.nodes.bus[shunts.node]]
    for shunt in scene.shuffled(working & (shunts.admittance != 0)).tolist():
        if cut := scene.switchgear.isolating(shunts.node[shunt]):
            out = bool(scene.rng.integers(2))
            state = "is switched out, but reads in" if out else "reads out, but is still in"
            yield _misread(scene, f"The shunt {shunts.name[shunt]} {state}", [cut], out)


def breaker_false_closed(scene: Scene) -> Iterator[Fault]:
    for slot in scene.rng.permutation(scene.switchgear.breakers).tolist():
        yield _misread(scene, "A breaker opens, but still reads closed", [(slot,)], True)


def breaker_false_open(scene: Scene) -> Iterator[Fault]:
    for slot in scene.rng.permutation(scene.switchgear.breakers).tolist():
        yield _misread(scene, "A breaker reads open, but is still closed", [(slot,)], False)
