"""A frame's result for Python callers. Each part is made when it is first asked for."""

from functools import cached_property
from typing import Any, get_args

import numpy as np

from gridtrim.engine.formats.extras import import_extra
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.results import Result, State, Summary
from gridtrim.schemas.tables import TableName, type_of
from gridtrim.service.results.columns import Column, table_of
from gridtrim.service.results.frame_result import FrameResult
from gridtrim.service.results.json_text import dumps

_COUNTED = ("outliers", "topology_errors", "violations", "warnings")


class FrameEstimate:
    """One frame's result. It has the fields of `gridtrim.schemas.results.Result`."""

    def __init__(self, result: FrameResult) -> None:
        self._result = result

    def to_pandas(self, table: TableName = "buses") -> Any:
        """One of the result's tables as a DataFrame. What is not known is NaN or NA."""
        if table not in get_args(TableName):
            cause = f"{table!r} is no table; use {', '.join(get_args(TableName))}"
            raise InputError(cause, "to_pandas")
        pandas = import_extra("pandas", "pandas", "to_pandas")
        columns = table_of(self._result, table).items()
        return pandas.DataFrame({key: _series(pandas, key, column) for key, column in columns})

    def to_pydantic(self) -> Result:
        """The whole result, as it is published."""
        return self._whole

    def __getattr__(self, name: str) -> Any:
        if name in Summary.model_fields:
            return getattr(self._summary, name)
        if name in State.model_fields:
            return getattr(self._whole, name)
        raise AttributeError(f"a result has no {name!r}; it has {', '.join(Result.model_fields)}")

    def __dir__(self) -> list[str]:
        return [*Result.model_fields, "to_pandas", "to_pydantic"]

    def __repr__(self) -> str:
        heading, found = self._result.heading, self._result.findings()
        counts = [f"buses={len(self._result.estimate.buses.vm_pu)}"]
        counts += [f"{key}={len(found[key])}" for key in _COUNTED if found[key]]
        return f"<{heading['grid']} at {heading['time']}: {heading['status']}, {', '.join(counts)}>"

    @cached_property
    def _summary(self) -> Summary:
        return Summary.model_validate_json(dumps(self._result.heading | self._result.findings()))

    @cached_property
    def _whole(self) -> Result:
        return Result.model_validate_json(self._result.result_json())


def _series(pandas: Any, key: str, column: Column) -> Any:
    values, known = column
    match type_of(key):
        case "integer":
            return pandas.arrays.IntegerArray(values.copy(), ~known)
        case "flag":
            return pandas.arrays.BooleanArray(values.copy(), ~known)
        case "time":
            times = np.where(known, values.astype("M8[us]"), np.datetime64("NaT", "us"))
            return pandas.DatetimeIndex(times, tz="UTC")
        case "text":
            return np.where(known, values, np.array(None))
    return np.where(known, values, np.nan)
