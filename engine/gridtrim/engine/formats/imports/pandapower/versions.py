"""Bring the tables of a pandapower file from before version 2 to today's names, units and signs."""

from typing import Any

_PREFIXES = {
    "tp_mid": "tap_neutral",
    "tp_st_": "tap_step_",
    "tp_": "tap_",
    "vscr_": "vkr_",
    "vsc_": "vk_",
    "imax_ka": "max_i_ka",
}
_UNITS = {"_kw": "_mw", "_kvar": "_mvar", "_kva": "_mva"}
_GENERATORS = ("gen", "sgen", "ext_grid")  # they counted power as a load does
_LIMITS = {"min": "max", "max": "min"}


def is_old(settings: dict[str, Any]) -> bool:
    major = str(settings.get("version", "")).partition(".")[0]
    return "sn_kva" in settings or major in ("0", "1")


def upgraded(table: str, cells: dict[str, Any]) -> dict[str, Any]:
    new = {}
    for column, value in cells.items():
        if prefix := next((old for old in _PREFIXES if column.startswith(old)), ""):
            column = _PREFIXES[prefix] + column.removeprefix(prefix)
        unit = next((old for old in _UNITS if column.endswith(old) and column != "pfe_kw"), "")
        if unit and isinstance(value, int | float):
            column, value = column.removesuffix(unit) + _UNITS[unit], value / 1e3
            if table.removeprefix("res_") in _GENERATORS and unit != "_kva":
                column, value = _LIMITS.get(column[:3], column[:3]) + column[3:], -value
        new[column] = value
    return _measurement(new) if table == "measurement" else new


def _measurement(cells: dict[str, Any]) -> dict[str, Any]:
    """Powers were in kW, with an injection positive, and currents in A."""
    kind, is_on_bus = (
        cells.get("type", cells.get("measurement_type")),
        cells.get("element_type") == "bus",
    )
    factor = 1e-3 if kind in ("p", "q", "i") else 1.0
    sign = -1 if is_on_bus and kind in ("p", "q") else 1
    place = {"element" if is_on_bus else "side": cells["bus"]} if "bus" in cells else {}
    values = {"value": cells["value"] * factor * sign, "std_dev": cells["std_dev"] * factor}
    return cells | place | values | {"measurement_type": kind}
