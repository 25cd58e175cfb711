"""The faults that can be planted, by name."""

from collections.abc import Callable, Iterator
from typing import NamedTuple

from gridtrim.engine.simulation import grid_faults as grid
from gridtrim.engine.simulation import meter_faults as meter
from gridtrim.engine.simulation import status_faults as status
from gridtrim.engine.simulation.scene import Fault, Scene
from gridtrim.schemas.errors import InputError

# Each place may cost a power flow, and nearly all of them serve.
PLACES_TRIED = 12


class Entry(NamedTuple):
    places: Callable[[Scene], Iterator[Fault]]
    summary: str
    needs: str = "live meters"


_BUSY_RTU = "an RTU with two large power readings"
_LARGE_READING = "a large power reading"
_SPARE_BRANCH = "a loaded branch on a cycle of metered branches"
_SPLITTABLE = "substations, with a bus that breakers can split"
_BREAKER = "substations, with a closed breaker"

CATALOGUE = {
    "clean": Entry(grid.clean, "noise alone"),
    "gross": Entry(meter.gross, "gross errors on three meters at different RTUs"),
    "heavy": Entry(meter.heavy, "gross errors on 10% of the meters"),
    "leverage": Entry(meter.leverage, "gross errors on the flows of two very short branches"),
    "conforming": Entry(
        meter.conforming,
        "a flow and its bus's injection are off by the same amount",
        "a metered injection on a cycle of metered branches",
    ),
    "rtu_zero": Entry(meter.rtu_zero, "every analog of one RTU reads zero", _BUSY_RTU),
    "rtu_reversed": Entry(meter.rtu_reversed, "one RTU reverses its power readings", _BUSY_RTU),
    "rtu_scaled": Entry(meter.rtu_scaled, "one RTU scales its power readings", _BUSY_RTU),
    "rtu_frozen": Entry(
        meter.rtu_frozen,
        "one RTU repeats its last readings while its load falls",
        f"a large load at {_BUSY_RTU}",
    ),
    "reversed": Entry(meter.reversed_meter, "one meter has its sign reversed", _LARGE_READING),
    "wrong_unit": Entry(meter.wrong_unit, "one meter sends kW or kvar", _LARGE_READING),
    "drift": Entry(meter.drift, "one meter's error grows by half a sigma in every scan"),
    "load_trip": Entry(grid.load_trip, "a load trips, and every meter is right", "a large load"),
    "switching": Entry(status.switching, "a branch opens, and is rightly reported", _SPARE_BRANCH),
    "missing_load": Entry(
        grid.missing_load,
        "a load appears at a zero-injection bus",
        "a bus with no load and no generator",
    ),
    "overwhelm": Entry(
        meter.overwhelm,
        "gross errors on every power meter on and around one short cycle",
        "a cycle of three or more metered branches",
    ),
    "false_closed": Entry(status.false_closed, "an open branch reads closed", _SPARE_BRANCH),
    "false_open": Entry(status.false_open, "a closed branch reads open", _SPARE_BRANCH),
    "open_end": Entry(status.open_end, "a branch open at one end reads closed", _SPARE_BRANCH),
    "false_open_end": Entry(status.false_open_end, "one closed end reads open", _SPARE_BRANCH),
    "false_island": Entry(
        status.false_island, "a live radial area reads cut off", "a loaded radial branch"
    ),
    "unknown_status": Entry(
        status.unknown_status, "an invalid status is assumed closed, but is open", _SPARE_BRANCH
    ),
    "bus_split": Entry(status.bus_split, "a bus splits, and is rightly reported", _SPLITTABLE),
    "false_merge": Entry(status.false_merge, "a split bus reads whole", _SPLITTABLE),
    "false_split": Entry(status.false_split, "a whole bus reads split", _SPLITTABLE),
    "false_shunt": Entry(
        status.false_shunt, "a shunt's status is wrong", "substations, with a switched shunt"
    ),
    "breaker_false_closed": Entry(
        status.breaker_false_closed, "any one breaker opens, but reads closed", _BREAKER
    ),
    "breaker_false_open": Entry(
        status.breaker_false_open, "any one closed breaker reads open", _BREAKER
    ),
}


def entry_of(name: str) -> Entry:
    if name not in CATALOGUE:
        raise InputError(f"there is no fault {name!r}; use {', '.join(CATALOGUE)}")
    return CATALOGUE[name]
