"""Several wrong statuses and bad meters at once."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from gridtrim.engine.simulation.catalogue import CATALOGUE, PLACES_TRIED
from gridtrim.engine.simulation.meter_faults import scattered
from gridtrim.engine.simulation.scene import Fault, Scene
from gridtrim.schemas.errors import InputError

# Each of these makes one status point wrong.
SPLITS = ("false_merge", "false_split")
OTHERS = ("open_end", "false_open_end", "false_island", "unknown_status", "false_shunt")


def mix(
    scene: Scene, count: int, bad_meters: int, splits: int, serves: Callable[[Fault], bool]
) -> tuple[Fault, dict[int, str]]:
    """The fault, and the kind of each wrong status point. `serves` may refuse a combination."""
    if not 0 <= splits <= count or bad_meters < 0:
        asked = f"{count} wrong statuses, {splits} splits and {bad_meters} bad meters"
        raise InputError(
            f"cannot plant {asked}; use counts from 0, and no more splits than statuses"
        )
    parts: list[Fault] = []
    kinds: dict[int, str] = {}
    for number in range(count):
        names = SPLITS if number < splits else SPLITS + OTHERS
        for name, part in _candidates(scene, names, parts):
            if serves(_joined([*parts, part])):
                parts.append(part)
                kinds[int(part.wrong[0])] = name
                break
        else:
            wanted = "bus split" if number < splits else "wrong status"
            raise InputError(
                f"{scene.network.name} has no place for {wanted} number {number + 1}; "
                "ask for fewer, or use a larger network, with substations"
            )
    if bad_meters:
        parts.append(scattered(scene, bad_meters))
        if len(parts[-1].wrong) < bad_meters:
            raise InputError(f"{scene.network.name} has too few RTUs for {bad_meters} bad meters")
    return _joined(parts) if parts else Fault("No fault"), kinds


def _candidates(
    scene: Scene, names: tuple[str, ...], taken: list[Fault]
) -> Iterator[tuple[str, Fault]]:
    """Places in other substations, and on other branches, than those taken."""
    rtus = {scene.points.rtu[part.wrong[0]] for part in taken}
    branches = {branch for part in taken for branch in part.branches}
    for name in scene.rng.permutation(names).tolist():
        free = (
            (name, part)
            for part in CATALOGUE[name].places(scene)
            if scene.points.rtu[part.wrong[0]] not in rtus and branches.isdisjoint(part.branches)
        )
        yield from islice(free, PLACES_TRIED)


def _joined(parts: list[Fault]) -> Fault:
    return Fault(
        description=". ".join(part.description for part in parts),
        wrong=np.concatenate([part.wrong for part in parts]),
        gain=np.concatenate([np.broadcast_to(part.gain, len(part.wrong)) for part in parts]),
        bias=np.concatenate([np.broadcast_to(part.bias, len(part.wrong)) for part in parts]),
        branches=tuple(branch for part in parts for branch in part.branches),
        opened=tuple(slot for part in parts for slot in part.opened),
        invalid=tuple(point for part in parts for point in part.invalid),
    )
