"""Read the map coordinates of the buses, from the network's substations or from a table."""

from pathlib import Path

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.table import ColumnSpec, keyword, read_table
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Complexes, Floats
from gridtrim.schemas.errors import InputError

MAX_ROWS, MAX_BYTES = 1_000_000, 128 * 2**20
_AXES = {("longitude", "latitude"): (360.0, 90.0), ("x", "y"): (1e12, 1e12)}  # and their limits


def _projected(longitude: Floats, latitude: Floats) -> Complexes:
    """Map coordinates, true to scale at the median latitude and continuous across the date line."""
    east = (longitude - longitude[0] + 180) % 360
    return np.asarray(east * np.cos(np.radians(np.median(latitude))) + 1j * latitude)


def substation_coordinates(network: Network) -> Complexes:
    """x + iy of each bus; NaN where the network gives none."""
    known, names = network.locations, network.buses.substation
    if not (known.substation and names):
        return np.full(len(network.buses.id), np.nan, complex)
    projected = _projected(known.longitude, known.latitude)
    location_of = dict(zip(known.substation, projected, strict=True))
    return np.array([location_of.get(name, np.nan) for name in names], complex)


def read_coordinates(path: Path, network: Network, encoding: str | None = None) -> Complexes:
    mistakes = Mistakes(path)
    layout = ColumnSpec(["bus"], [a for pair in _AXES for a in pair], MAX_ROWS, MAX_BYTES)
    table = read_table(path, encoding, layout, mistakes)
    header = set(map(keyword, table.header))
    if (axes := next((pair for pair in _AXES if header.issuperset(pair)), None)) is None:
        raise InputError("the header needs latitude and longitude, or x and y", path)
    (x, y), lines = read_numbers(table, axes, mistakes), table.lines
    for axis, values, limit in zip(axes, (x, y), _AXES[axes], strict=True):
        for line in lines[abs(values) > limit].tolist():
            mistakes.add(line, f"the {axis} is beyond ±{limit:g}; are the columns swapped?")
    names, buses = table.column("bus"), ElementIndex(network, Target.BUS)
    rows = np.array([buses.find(name) for name in names], np.int64)
    mistakes.add_where(
        rows < 0, lines, lambda k: buses.explain_missing(names[k]).replace("element", "bus", 1)
    )
    twice = "the bus {} has a row already; keep one"
    mistakes.add_repeats(rows, lines, lambda k, _: twice.format(quoted(names[k])))
    mistakes.raise_any()
    given, coordinates = ~np.isnan(x + y), np.full(len(network.buses.id), np.nan, complex)
    if not given.any():
        raise InputError("no bus has coordinates; fill them in, or leave out the file", path)
    x, y = x[given], y[given]
    coordinates[rows[given]] = x + 1j * y if axes[0] == "x" else _projected(x, y)
    return coordinates
