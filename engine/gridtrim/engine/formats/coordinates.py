"""Where the buses are on a map: from the network's substations, and from a table."""

from pathlib import Path

import numpy as np

from gridtrim.engine.formats.elements import Directory
from gridtrim.engine.formats.mistakes import Mistakes
from gridtrim.engine.formats.numbers import read_numbers
from gridtrim.engine.formats.table import Layout, keyword, read_table
from gridtrim.engine.formats.text import read_text, shown
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Complexes, Floats
from gridtrim.schemas.errors import InputError

MAX_ROWS, MAX_BYTES = 1_000_000, 128 * 2**20
_AXES = {("longitude", "latitude"): (360.0, 90.0), ("x", "y"): (1e12, 1e12)}  # and their limits


def _projected(longitude: Floats, latitude: Floats) -> Complexes:
    """True to scale at the middle latitude, and unbroken across the date line."""
    east = (longitude - longitude[0] + 180) % 360
    return np.asarray(east * np.cos(np.radians(np.median(latitude))) + 1j * latitude)


def substation_places(network: Network) -> Complexes:
    """x + iy of each bus; NaN where the network gives none."""
    known, names = network.locations, network.buses.substation
    if not (known.substation and names):
        return np.full(len(network.buses.id), np.nan, complex)
    place = dict(zip(known.substation, _projected(known.longitude, known.latitude), strict=True))
    return np.array([place.get(name, np.nan) for name in names], complex)


def read_places(path: Path, network: Network, encoding: str | None = None) -> Complexes:
    mistakes, layout = Mistakes(path), Layout(["bus"], [a for two in _AXES for a in two], MAX_ROWS)
    table = read_table(read_text(path, MAX_BYTES, encoding), path, layout, mistakes)
    header = set(map(keyword, table.header))
    if (axes := next((two for two in _AXES if header.issuperset(two)), None)) is None:
        raise InputError("the header needs latitude and longitude, or x and y", path)
    cells, lines = {axis: table.column(axis) for axis in axes}, table.lines
    numbers = read_numbers(cells, lines, table.delimiter, mistakes)
    for axis, limit in zip(axes, _AXES[axes], strict=True):
        for line in lines[abs(numbers[axis]) > limit].tolist():
            mistakes.add(line, f"the {axis} is beyond ±{limit:g}; are the columns swapped?")
    names, buses = table.column("bus"), Directory(network, Target.BUS)
    rows = np.array([buses.find(name) for name in names], np.int64)
    mistakes.add_where(
        rows < 0, lines, lambda k: buses.why_not(names[k]).replace("element", "bus", 1)
    )
    repeated = np.ones(len(rows), bool)
    repeated[np.unique(rows, return_index=True)[1]] = False
    twice = "the bus {} has a row already; keep one"
    mistakes.add_where(repeated & (rows >= 0), lines, lambda k: twice.format(shown(names[k])))
    mistakes.raise_any()
    x, y = (numbers[axis] for axis in axes)
    given, places = ~np.isnan(x + y), np.full(len(network.buses.id), np.nan, complex)
    if not given.any():
        raise InputError("no bus has coordinates; fill them in, or leave out the file", path)
    x, y = x[given], y[given]
    places[rows[given]] = x + 1j * y if axes[0] == "x" else _projected(x, y)
    return places
