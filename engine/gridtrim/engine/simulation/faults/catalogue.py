"""The faults that can be planted, by name."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from gridtrim.engine.simulation.faults import loads, meters, statuses
from gridtrim.engine.simulation.faults.fault import BaseCase, Fault
from gridtrim.schemas.errors import InputError

# Each place may cost a power flow, and the first one nearly always works.
PLACES_TRIED = 12


class FaultType(NamedTuple):
    """A generator of the fault at each possible place, its summary, and what it needs."""

    places: Callable[[BaseCase], Iterator[Fault]]
    summary: str
    needs: str = "live meters"


_LOADED_RTU = "an RTU with two large power readings"
_LARGE_READING = "a large power reading"
_MESHED_BRANCH = "a loaded branch on a cycle of metered branches"
_SPLITTABLE = "substations, with a bus that breakers can split"
_BREAKER = "substations, with a closed breaker"

_TYPES = [
    FaultType(loads.clean, "noise alone"),
    FaultType(meters.gross, "gross errors on three meters at different RTUs"),
    FaultType(meters.heavy, "gross errors on 10% of the meters"),
    FaultType(meters.leverage, "gross errors on the flows of two very short branches"),
    FaultType(
        meters.conforming,
        "a flow and its bus's injection are off by the same amount",
        "a metered injection on a cycle of metered branches",
    ),
    FaultType(meters.rtu_zero, "every analog of one RTU reads zero", _LOADED_RTU),
    FaultType(meters.rtu_reversed, "one RTU reverses its power readings", _LOADED_RTU),
    FaultType(meters.rtu_scaled, "one RTU scales its power readings", _LOADED_RTU),
    FaultType(
        meters.rtu_frozen,
        "one RTU repeats its last readings while its load falls",
        f"a large load at {_LOADED_RTU}",
    ),
    FaultType(meters.reversed_meter, "one meter has its sign reversed", _LARGE_READING),
    FaultType(meters.wrong_unit, "one meter sends kW or kvar", _LARGE_READING),
    FaultType(meters.drift, "one meter's error grows by half a sigma in every scan"),
    FaultType(loads.load_trip, "a load trips, and every meter is right", "a large load"),
    FaultType(statuses.switching, "a branch opens, and is rightly reported", _MESHED_BRANCH),
    FaultType(
        loads.missing_load,
        "a load appears at a zero-injection bus",
        "a bus with no load and no generator",
    ),
    FaultType(
        meters.overwhelm,
        "gross errors on every power meter on and around one short cycle",
        "a cycle of three or more metered branches",
    ),
    FaultType(statuses.false_closed, "an open branch reads closed", _MESHED_BRANCH),
    FaultType(statuses.false_open, "a closed branch reads open", _MESHED_BRANCH),
    FaultType(statuses.open_end, "a branch open at one end reads closed", _MESHED_BRANCH),
    FaultType(statuses.false_open_end, "one closed end reads open", _MESHED_BRANCH),
    FaultType(statuses.false_island, "a live radial area reads cut off", "a loaded radial branch"),
    FaultType(
        statuses.unknown_status, "an invalid status is assumed closed, but is open", _MESHED_BRANCH
    ),
    FaultType(statuses.bus_split, "a bus splits, and is rightly reported", _SPLITTABLE),
    FaultType(statuses.false_merge, "a split bus reads whole", _SPLITTABLE),
    FaultType(statuses.false_split, "a whole bus reads split", _SPLITTABLE),
    FaultType(
        statuses.false_shunt, "a shunt's status is wrong", "substations, with a switched shunt"
    ),
    FaultType(statuses.breaker_false_closed, "any one breaker opens, but reads closed", _BREAKER),
    FaultType(statuses.breaker_false_open, "any one closed breaker reads open", _BREAKER),
]
# A fault has the name of its function, which flags and recordings use. `reversed` is a built-in.
CATALOGUE = {entry.places.__name__.removesuffix("_meter"): entry for entry in _TYPES}


def fault_type(name: str) -> FaultType:
    if name not in CATALOGUE:
        raise InputError(f"there is no fault {name!r}; use {', '.join(CATALOGUE)}")
    return CATALOGUE[name]
