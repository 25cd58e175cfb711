"""Write an estimate as the text of a MATPOWER version 2 case."""

import re
import textwrap
from collections.abc import Iterable, Iterator

import numpy as np
from numpy.typing import ArrayLike

from gridtrim.engine.formats.export.case import PowerFlowCase, to_power_flow_case
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import BusQuality, Estimate
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.times import format_time

NO_LIMIT = 1e5  # MW or Mvar beyond any plant; not every reader accepts Inf
VOLTAGE_LIMITS = (1.1, 0.9)  # MATPOWER's customary band: the network holds none
_LONGEST_NAME = 63  # of a MATLAB function


def export_case(
    network: Network, estimate: Estimate, name: str, points: Points | None = None
) -> str:
    """`points` says which readings are taps. Raises GridtrimError if no bus has a voltage."""
    if not np.isfinite(estimate.buses.vm_pu).any():
        raise GridtrimError(f"the frame of {format_time(estimate.time)} has no state to export")
    case = to_power_flow_case(network, estimate, points)
    # MATPOWER numbers buses from 1, and an open branch still needs two of them.
    ids, names = estimate.buses.labels.id.copy(), list(estimate.buses.labels.name)
    ids[ids == 0] = ids.max() + 1
    ends, loops = ids[case.ends], case.ends[:, 0] == case.ends[:, 1]
    ends[loops, 1] = dummy_bus = ids.max() + 1
    buses = _buses(estimate, case, ids)
    if loops.any():
        buses += _rows(dummy_bus, BusType.ISOLATED, 0, 0, 0, 0, 1, 1, 0, 0, 1, *VOLTAGE_LIMITS)
        names.append("open ends")
    lines = [
        f"function mpc = {_identifier(name)}",
        *_header(network, estimate, case, ids),
        "mpc.version = '2';",
        f"mpc.baseMVA = {float(network.base_mva)!r};",
        "%\tbus_i\ttype\tPd\tQd\tGs\tBs\tarea\tVm\tVa\tbaseKV\tzone\tVmax\tVmin",
        *("mpc.bus = [", *buses, "];"),
        "%\tbus\tPg\tQg\tQmax\tQmin\tVg\tmBase\tstatus\tPmax\tPmin",
        *("mpc.gen = [", *_generators(network, estimate, case, ids), "];"),
        "%\tfbus\ttbus\tr\tx\tb\trateA\trateB\trateC\tratio\tangle\tstatus\tangmin\tangmax",
        *("mpc.branch = [", *_branches(network, case, ends), "];"),
        *("mpc.bus_name = {", *map(_matlab_string, names), "};"),
    ]
    return "\n".join(lines) + "\n"


def _identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]", "_", name)
    return (word if word[:1].isalpha() else f"case_{word}")[:_LONGEST_NAME]


def _matlab_string(text: str) -> str:
    """A MATLAB string. Line breaks are removed, or the rest of the name would become code."""
    flat = "".join(character if character.isprintable() else " " for character in text)
    return "\t'" + flat.replace("'", "''") + "';"


def _rows(*columns: ArrayLike) -> list[str]:
    table = np.column_stack(np.broadcast_arrays(*columns)).astype(np.float64) + 0.0
    cells = ((repr(value).removesuffix(".0") for value in row) for row in table.tolist())
    return ["\t" + "\t".join(row) + ";" for row in cells]


def _buses(estimate: Estimate, case: PowerFlowCase, ids: Ints) -> list[str]:
    buses, labels = estimate.buses, estimate.buses.labels
    powers = case.load.real, case.load.imag, case.shunt.real, case.shunt.imag
    voltage = np.nan_to_num(buses.vm_pu, nan=1.0), np.nan_to_num(buses.va_deg)
    area, base_kv = np.maximum(labels.area, 1), np.nan_to_num(labels.base_kv)
    return _rows(ids, case.bus_type, *powers, area, *voltage, base_kv, 1, *VOLTAGE_LIMITS)


def _generators(network: Network, estimate: Estimate, case: PowerFlowCase, ids: Ints) -> list[str]:
    units, limits = case.units, (NO_LIMIT, -NO_LIMIT)
    setpoint = np.nan_to_num(estimate.buses.vm_pu, nan=1.0)[units.bus]
    output = units.power.real, units.power.imag
    base = network.base_mva
    return _rows(ids[units.bus], *output, *limits, setpoint, base, units.running, *limits)


def _branches(network: Network, case: PowerFlowCase, ends: Ints) -> list[str]:
    branches = case.branches
    series = branches.impedance.real, branches.impedance.imag
    rating = np.nan_to_num(branches.rating_pu) * network.base_mva
    is_line = (branches.ratio == 1) & (branches.shift_rad == 0)
    tap = np.where(is_line, 0, branches.ratio), np.degrees(branches.shift_rad)
    return _rows(*ends.T, *series, case.charging, rating, 0, 0, *tap, case.in_service, -360, 360)


def _header(network: Network, estimate: Estimate, case: PowerFlowCase, ids: Ints) -> Iterator[str]:
    quality, rows = estimate.buses.quality, np.arange(1, len(case.ends) + 1)
    added = case.units.bus[len(network.generators.name) :]
    yield f"% gridtrim's estimate of {format_time(estimate.time)}, with status {estimate.status}."
    yield "% Bus shunts include what of the branches' shunts is unequal or resistive."
    lists: dict[str, Iterable[int]] = {
        "Dead buses, isolated": ids[quality == BusQuality.DEAD],
        "Unobservable buses, isolated": ids[quality == BusQuality.UNOBSERVABLE],
        "Buses whose estimate is in doubt": ids[quality == BusQuality.DOUBTED],
        "Buses that rest on forecasts": ids[quality == BusQuality.PSEUDO],
        "Energised branches with one bus, now part of its shunt": rows[case.as_shunt],
        "Branches out of an observable island, their flow now load": rows[case.as_load],
        "Branches too idle to fit, the rest of their flow now load": rows[case.idle],
        "Reference buses that were given a generator": ids[added],
        "Bus 0 has the number": ids[estimate.buses.labels.id == 0],
    }
    for title, numbers in lists.items():
        if listed := " ".join(map(str, numbers)):
            text = f"{title}: {listed}"
            yield from textwrap.wrap(text, 98, initial_indent="% ", subsequent_indent="%   ")
