"""Turn the values that a caller gives for one scan into arrays."""

import struct
from collections.abc import Mapping
from difflib import get_close_matches
from typing import Any

import numpy as np

from gridtrim.engine.formats.historian.cells import QUALITIES
from gridtrim.engine.formats.memory_models import wrong_type
from gridtrim.engine.formats.memory_tables import is_missing, is_pandas
from gridtrim.engine.runtime.arrays import Floats, Ints
from gridtrim.schemas.errors import InputError
from gridtrim.service.intake.held_values import ScanRows
from gridtrim.service.intake.messages import quote
from gridtrim.service.model import LoadedModel

_VALUES = "a dict or a Series by point, or an array in the order of the points"
_QUALITY = f"a dict by point, of {', '.join(QUALITIES)}"


class ScanReader:
    """A model, and the rows of the last scan's names: most scans have the same."""

    def __init__(self, model: LoadedModel) -> None:
        self._model, self._names = model, model.points.name
        self._rows = ScanRows.of(model.points, np.arange(len(self._names)))
        self._index: Any = None  # of the last Series, while its names are `_names`

    def read(self, values: Any, quality: Any) -> tuple[ScanRows, Floats, Ints | None]:
        every = self._model.points.name
        if isinstance(values, Mapping):
            self._set_names(list(values))
            cells: Any = values.values()
        elif is_pandas(values, "Series"):
            if values.index is not self._index:
                self._set_names(values.index.tolist())
            self._index, cells = values.index, values.to_numpy()
        elif isinstance(values, np.ndarray | list | tuple):
            shape = values.shape if isinstance(values, np.ndarray) else (len(values),)
            if shape != (len(every),):
                cause = f"got the shape {shape}; give one value for each of the {len(every)} points"
                raise InputError(cause, "values")
            self._set_names(every)
            cells = values
        else:
            raise wrong_type(values, "values", _VALUES)
        return self._rows, self._numbers(cells), None if quality is None else self._codes(quality)

    def _set_names(self, names: list[Any]) -> None:
        if names is self._names or names == self._names:
            return
        try:
            rows = np.array([self._model.point_rows[name] for name in names], np.int64)
        except KeyError as error:
            raise self._unknown(error.args[0], "values") from None
        if (uses := np.bincount(rows, minlength=1)).max() > 1:
            name = self._model.points.name[uses.argmax()]
            raise InputError(f"{quote(name)} is given {uses.max()} times; give it once", "values")
        self._names, self._rows, self._index = names, ScanRows.of(self._model.points, rows), None

    def _unknown(self, name: object, argument: str) -> InputError:
        every = self._model.points.name
        near = get_close_matches(str(name), every, 1) or every
        return InputError(f"{quote(name)} is no point; use a name such as {near[0]!r}", argument)

    def _numbers(self, cells: Any) -> Floats:
        if isinstance(cells, np.ndarray) and cells.dtype.kind in "fiub":
            return np.asarray(np.ma.filled(cells.astype(np.float64, copy=False), np.nan))
        try:  # unlike NumPy, this takes no text for a number, and it is quicker
            return np.frombuffer(struct.Struct(f"{len(cells)}d").pack(*cells))
        except struct.error:
            return np.array(list(map(_number, self._names, cells)))

    def _codes(self, quality: Any) -> Ints:
        if not hasattr(quality, "items"):
            raise wrong_type(quality, "quality", _QUALITY)
        codes, rows = np.zeros(len(self._model.points.name), np.int64), self._rows.rows
        is_given = np.zeros(len(codes), bool)
        is_given[rows] = True
        for name, word in quality.items():
            if (row := self._model.point_rows.get(name)) is None:
                raise self._unknown(name, "quality")
            if not isinstance(word, str) or word not in QUALITIES:
                raise InputError(f"{quote(name)} has {quote(word)}; give {_QUALITY}", "quality")
            if not is_given[row]:
                raise InputError(f"{quote(name)} is not in `values`; give its value", "quality")
            codes[row] = QUALITIES.index(word)
        return codes[rows]


def _number(name: str, cell: Any) -> float:
    try:
        return np.nan if is_missing(cell) else float(struct.unpack("d", struct.pack("d", cell))[0])
    except struct.error:
        cause = f"{quote(name)} reads {quote(cell)}; give a number, or None if it is invalid"
        raise InputError(cause, "values") from None
