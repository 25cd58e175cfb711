"""A pandapower network in memory, as the plain data that its file would parse to."""

import math
from collections.abc import Mapping
from typing import Any

import numpy as np

from gridtrim.engine.formats.memory_tables import is_missing, is_pandas


def is_pandapower_net(value: object) -> bool:
    return isinstance(value, Mapping) and is_pandas(value.get("bus"), "DataFrame")


def net_document(net: Mapping[str, Any]) -> dict[str, Any]:
    """The network is only read."""
    document: dict[str, Any] = {}
    for key, member in net.items():
        if key.startswith("_"):
            continue
        if not is_pandas(member, "DataFrame"):
            document[key] = member if isinstance(member, dict) else _plain(member)
            continue
        rows = [list(map(_plain, row)) for row in member.to_numpy(object).tolist()]
        table = {"columns": list(member.columns), "index": member.index.tolist(), "data": rows}
        document[key] = {"_class": "DataFrame"} | table
    return document


def _plain(value: Any) -> Any:
    if isinstance(value, np.generic):
        value = value.item()
    if isinstance(value, float):
        return value if math.isfinite(value) else None
    if hasattr(value, "x_vals"):  # a characteristic curve
        return {"_class": type(value).__name__, "_object": dict(vars(value))}
    return None if is_missing(value) else value
