"""Write a case as the text of a MATPOWER version 2 file."""

import re
import textwrap

import numpy as np
from numpy.typing import ArrayLike

from gridtrim.engine.formats.export.tables import CaseTables, one_line

_LONGEST_NAME = 63  # of a MATLAB function


def matpower_file(case: CaseTables) -> bytes:
    lines = [f"function mpc = {_identifier(case.name)}"]
    for remark in case.remarks:
        lines += textwrap.wrap(remark, 98, initial_indent="% ", subsequent_indent="%   ")
    lines += [
        "mpc.version = '2';",
        f"mpc.baseMVA = {float(case.base_mva)!r};",
        "%\tbus_i\ttype\tPd\tQd\tGs\tBs\tarea\tVm\tVa\tbaseKV\tzone\tVmax\tVmin",
        *("mpc.bus = [", *_buses(case), "];"),
        "%\tbus\tPg\tQg\tQmax\tQmin\tVg\tmBase\tstatus\tPmax\tPmin",
        *("mpc.gen = [", *_generators(case), "];"),
        "%\tfbus\ttbus\tr\tx\tb\trateA\trateB\trateC\tratio\tangle\tstatus\tangmin\tangmax",
        *("mpc.branch = [", *_branches(case), "];"),
    ]
    tables = {"bus": case.buses.name, "gen": case.generators.name, "branch": case.branches.name}
    for table, names in tables.items():
        lines += [f"mpc.{table}_name = {{", *map(_matlab_string, names), "};"]
    return ("\n".join(lines) + "\n").encode()


def _identifier(name: str) -> str:
    word = re.sub(r"[^A-Za-z0-9]", "_", name)
    return (word if word[:1].isalpha() else f"case_{word}")[:_LONGEST_NAME]


def _matlab_string(text: str) -> str:
    return "\t'" + one_line(text).replace("'", "''") + "';"


def _rows(*columns: ArrayLike) -> list[str]:
    table = np.column_stack(np.broadcast_arrays(*columns)).astype(np.float64) + 0.0
    cells = ((repr(value).removesuffix(".0") for value in row) for row in table.tolist())
    return ["\t" + "\t".join(row) + ";" for row in cells]


def _buses(case: CaseTables) -> list[str]:
    buses = case.buses
    powers = buses.load.real, buses.load.imag, buses.shunt.real, buses.shunt.imag
    voltage = buses.vm_pu, buses.va_deg, np.nan_to_num(buses.base_kv)
    return _rows(buses.id, buses.type, *powers, buses.area, *voltage, 1, *buses.vm_limits.T[::-1])


def _generators(case: CaseTables) -> list[str]:
    units, buses = case.generators, case.buses
    output = units.power.real, units.power.imag, *units.q_range.T[::-1], buses.vm_pu[units.bus]
    return _rows(buses.id[units.bus], *output, case.base_mva, units.running, *units.p_range.T[::-1])


def _branches(case: CaseTables) -> list[str]:
    branches = case.branches
    series = branches.impedance.real, branches.impedance.imag, branches.charging
    ratings = np.nan_to_num([branches.rating_mva, branches.emergency_mva])
    is_line = (branches.ratio == 1) & (branches.shift_deg == 0)
    tap = np.where(is_line, 0, branches.ratio), branches.shift_deg
    ends = case.buses.id[branches.ends].T
    return _rows(*ends, *series, *ratings, 0, *tap, branches.in_service, -360, 360)
