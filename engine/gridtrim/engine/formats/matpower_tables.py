"""The matrices of a MATPOWER case, with their columns by name."""

from collections.abc import Iterable
from dataclasses import dataclass
from typing import Self

import numpy as np

from gridtrim.engine.formats.matlab.interpreter import CaseStruct
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.errors import InputError


class BusType:
    """The values of the column BUS_TYPE, which PSS/E shares."""

    PQ, PV, REFERENCE, ISOLATED = 1, 2, 3, 4


def _numbered(names: str, numbers: Iterable[int]) -> dict[str, int]:
    return dict(zip(names.split(), numbers, strict=True))


# A file unpacks these by position, and the order of the outputs is not that of the columns.
CONSTANTS = {
    "idx_bus": _numbered(
        "PQ PV REF NONE BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV ZONE VMAX VMIN "
        "LAM_P LAM_Q MU_VMAX MU_VMIN",
        [*range(1, 5), *range(1, 18)],
    ),
    "idx_brch": _numbered(
        "F_BUS T_BUS BR_R BR_X BR_B RATE_A RATE_B RATE_C TAP SHIFT BR_STATUS PF QF PT QT "
        "MU_SF MU_ST ANGMIN ANGMAX MU_ANGMIN MU_ANGMAX",
        [*range(1, 12), *range(14, 20), 12, 13, 20, 21],
    ),
    "idx_gen": _numbered(
        "GEN_BUS PG QG QMAX QMIN VG MBASE GEN_STATUS PMAX PMIN MU_PMAX MU_PMIN MU_QMAX MU_QMIN "
        "PC1 PC2 QC1MIN QC1MAX QC2MIN QC2MAX RAMP_AGC RAMP_10 RAMP_30 RAMP_Q APF",
        [*range(1, 11), *range(22, 26), *range(11, 22)],
    ),
}


def _used(function: str, names: str) -> dict[str, int]:
    return {name: CONSTANTS[function][name] for name in names.split()}


# The columns that are read, counted from 1.
COLUMNS = {
    "bus": _used("idx_bus", "BUS_I BUS_TYPE PD QD GS BS BUS_AREA VM VA BASE_KV"),
    "gen": _used("idx_gen", "GEN_BUS PG QG QMAX QMIN VG GEN_STATUS"),
    "branch": _used("idx_brch", "F_BUS T_BUS BR_R BR_X BR_B RATE_A TAP SHIFT BR_STATUS"),
    "dcline": _numbered("F_BUS T_BUS BR_STATUS PF PT QF QT VF VT", range(1, 10)),
}


@dataclass(frozen=True)
class CaseMatrix:
    """One matrix of the case, such as `mpc.bus`, indexed by MATPOWER's column names."""

    name: str
    values: Floats
    lines: Ints  # of each row

    @classmethod
    def of(cls, struct: CaseStruct, name: str, source: object) -> Self:
        """A matrix that the file leaves out has no rows."""
        if name in struct.texts:
            raise InputError(f"mpc.{name} must be a matrix of numbers", source, struct.line[name])
        width, values = max(COLUMNS[name].values()), struct.numbers.get(name)
        if values is None or not values.size:
            return cls(name, np.zeros((0, width)), np.zeros(0, np.int64))
        if values.shape[1] < width:
            cause = f"mpc.{name} has {values.shape[1]} columns, and needs at least {width}"
            raise InputError(cause, source, struct.line[name])
        return cls(name, values, struct.row_lines[name])

    def optional(self, function: str, column: str) -> Floats:
        """A column of limits. It is NaN if the rows end before it."""
        at = CONSTANTS[function][column] - 1
        return self.values[:, at] if at < self.values.shape[1] else self.values[:, 0] * np.nan

    def __getitem__(self, column: str) -> Floats:
        return self.values[:, COLUMNS[self.name][column] - 1]
