"""Read the case in a MATLAB .mat file. It has no lines, so a row's number stands for one."""

from collections.abc import Mapping
from pathlib import Path
from typing import Any

import numpy as np
import scipy.io

from gridtrim.engine.formats.matlab.interpreter import CaseStruct
from gridtrim.schemas.errors import InputError


def read_mat(path: Path, fields: tuple[str, ...], max_bytes: int) -> CaseStruct:
    """The fields of the struct that has a `bus`, or else the variables of these names."""
    if path.stat().st_size > max_bytes:
        raise InputError(f"the file is over the limit of {max_bytes >> 20} MiB", path)
    try:
        variables = scipy.io.loadmat(path, simplify_cells=True)
    except Exception as error:  # a damaged file raises almost any type
        cause = f"cannot be read as a MAT-file ({error}); save it in MATLAB with -v7"
        raise InputError(cause, path) from None
    structs = (value for value in variables.values() if isinstance(value, dict) and "bus" in value)
    return case_struct(next(structs, variables), fields)


def case_struct(case: Mapping[str, Any], fields: tuple[str, ...]) -> CaseStruct:
    struct = CaseStruct()
    for name in (name for name in fields if name in case):
        value, struct.line[name] = np.asarray(case[name]), 1
        if value.dtype.kind in "iuf":
            struct.numbers[name] = np.atleast_2d(value).astype(np.float64)
            struct.row_lines[name] = np.arange(1, len(struct.numbers[name]) + 1)
        else:
            struct.texts[name] = [each if isinstance(each, str) else "" for each in value.flat]
    return struct
