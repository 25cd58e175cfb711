"""Check the rows of a MATPOWER case for values that no network can have."""

import numpy as np

from gridtrim.engine.formats.matpower_tables import COLUMNS, CaseMatrix
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.runtime.arrays import Floats, Mask
from gridtrim.schemas.network import MAX_NUMBER


def check_case(
    source: object, bus: CaseMatrix, gen: CaseMatrix, branch: CaseMatrix, dcline: CaseMatrix
) -> None:
    mistakes = Mistakes(source)
    for matrix in (bus, gen, branch, dcline):
        for column in (name for name in COLUMNS[matrix.name] if name not in ("QMAX", "QMIN")):
            # An infinite rating is a usual way to say that there is none.
            wrong = np.isnan(matrix[column]) if column == "RATE_A" else ~np.isfinite(matrix[column])
            _refuse(mistakes, matrix, column, wrong, "write a finite number")
    mistakes.raise_any()
    _check_buses(mistakes, bus)
    _check_branches(mistakes, branch)
    for matrix in (gen, branch, dcline):
        for column in ("GEN_BUS",) if matrix is gen else ("F_BUS", "T_BUS"):
            unknown = ~np.isin(matrix[column], bus["BUS_I"])
            _refuse(mistakes, matrix, column, unknown, "mpc.bus has no such bus")
    mistakes.raise_any()


def _refuse(mistakes: Mistakes, matrix: CaseMatrix, column: str, wrong: Mask, why: str) -> None:
    def cause(row: int) -> str:
        return f"{column} is {matrix[column][row]:.15g} in mpc.{matrix.name}: {why}"

    mistakes.add_where(wrong, matrix.lines, cause)


def _whole(values: Floats) -> Mask:
    whole: Mask = values == np.floor(values)
    return whole & (values >= 0) & (values <= MAX_NUMBER)


def _check_buses(mistakes: Mistakes, bus: CaseMatrix) -> None:
    for column in ("BUS_I", "BUS_AREA"):
        _refuse(mistakes, bus, column, ~_whole(bus[column]), "use a whole number from 0 to 1e15")
    unknown = ~np.isin(bus["BUS_TYPE"], (1, 2, 3, 4))
    _refuse(mistakes, bus, "BUS_TYPE", unknown, "use 1 (PQ), 2 (PV), 3 (reference) or 4 (isolated)")
    _refuse(mistakes, bus, "BASE_KV", bus["BASE_KV"] < 0, "use a positive voltage, or 0 for none")
    ids, twice = bus["BUS_I"], "bus {:.15g} is already on line {}: give each bus its own number"
    codes = np.unique(ids, return_inverse=True)[1]
    mistakes.add_repeats(codes, bus.lines, lambda row, line: twice.format(ids[row], line))


def _check_branches(mistakes: Mistakes, branch: CaseMatrix) -> None:
    loop = branch["F_BUS"] == branch["T_BUS"]
    _refuse(mistakes, branch, "T_BUS", loop, "the branch joins a bus to itself; remove it")
    short = (branch["BR_R"] == 0) & (branch["BR_X"] == 0)
    why = "the branch has zero impedance; merge its buses, or give it a reactance such as 1e-4"
    _refuse(mistakes, branch, "BR_X", short, why)
    _refuse(mistakes, branch, "TAP", branch["TAP"] < 0, "use a positive ratio, or 0 for a line")
    unknown = ~np.isin(branch["BR_STATUS"], (0, 1))
    _refuse(mistakes, branch, "BR_STATUS", unknown, "use 1 (in service) or 0")
