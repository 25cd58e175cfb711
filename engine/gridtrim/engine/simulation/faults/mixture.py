"""Combine several wrong statuses and bad meters into one fault."""

from collections.abc import Callable, Iterator
from itertools import islice

import numpy as np

from gridtrim.engine.simulation.faults.catalogue import CATALOGUE, PLACES_TRIED
from gridtrim.engine.simulation.faults.fault import NO_FAULT, BaseCase, Fault
from gridtrim.engine.simulation.faults.meters import scattered_errors
from gridtrim.schemas.errors import InputError

# Each of these makes one status point wrong.
SPLITS = ("false_merge", "false_split")
OTHERS = ("open_end", "false_open_end", "false_island", "unknown_status", "false_shunt")


def combined_fault(
    base: BaseCase, count: int, bad_meters: int, splits: int, is_feasible: Callable[[Fault], bool]
) -> tuple[Fault, dict[int, str]]:
    """The fault, and the kind of each wrong status point. `is_feasible` may refuse a mixture."""
    if not 0 <= splits <= count or bad_meters < 0:
        asked = f"{count} wrong statuses, {splits} splits and {bad_meters} bad meters"
        remedy = "use counts from 0, and no more splits than statuses"
        raise InputError(f"cannot plant {asked}; {remedy}")
    parts: list[Fault] = []
    kinds: dict[int, str] = {}
    for number in range(count):
        names = SPLITS if number < splits else SPLITS + OTHERS
        for name, part in _candidates(base, names, parts):
            if is_feasible(_joined([*parts, part])):
                parts.append(part)
                kinds[int(part.wrong[0])] = name
                break
        else:
            wanted = "bus split" if number < splits else "wrong status"
            raise InputError(
                f"{base.network.name} has no place for {wanted} number {number + 1}; "
                "ask for fewer, or use a larger network, with substations"
            )
    if bad_meters:
        parts.append(scattered_errors(base, bad_meters))
        if len(parts[-1].wrong) < bad_meters:
            raise InputError(f"{base.network.name} has too few RTUs for {bad_meters} bad meters")
    return _joined(parts) if parts else NO_FAULT, kinds


def _candidates(
    base: BaseCase, names: tuple[str, ...], taken: list[Fault]
) -> Iterator[tuple[str, Fault]]:
    """Places in other substations, and on other branches, than those taken."""
    rtus = {base.points.rtu[part.wrong[0]] for part in taken}
    branches = {branch for part in taken for branch in part.branches}
    for name in base.rng.permutation(names).tolist():
        free = (
            (name, part)
            for part in CATALOGUE[name].places(base)
            if base.points.rtu[part.wrong[0]] not in rtus and branches.isdisjoint(part.branches)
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
