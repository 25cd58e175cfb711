"""Read the sigmas of a points file: in the point's unit, or in per cent."""

import re
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from gridtrim.engine.formats.default_sigmas import default_sigmas, usual_readings
from gridtrim.engine.formats.table import CsvTable
from gridtrim.engine.measurements.points import Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Mask
from gridtrim.schemas.points import LEAST_READING_SHARE

_PER_CENT = re.compile(
    r"(.+?)\s*%\s*(?:of\s+)?(?:(f\.?s\.?|full[ _-]?scale)|reading|rdg)?", re.IGNORECASE
)


class PerCents(NamedTuple):
    """The rows whose sigma is in per cent."""

    of_reading: Mask
    of_full_scale: Mask


def without_per_cents(table: CsvTable) -> tuple[CsvTable, PerCents]:
    """The table with only the number in each such cell."""
    cells = table.column("sigma")
    matches = {cell: m for cell in set(cells) if "%" in cell and (m := _PER_CENT.fullmatch(cell))}
    if not matches:
        return table, PerCents(*np.zeros((2, len(cells)), bool))
    found = list(map(matches.get, cells))
    of_reading, of_full_scale = np.array([(m and not m[2], m and m[2]) for m in found], bool).T
    numbers = [match[1] if match else cell for match, cell in zip(found, cells, strict=True)]
    return table.with_column("sigma", numbers), PerCents(of_reading, of_full_scale)


def with_sigmas(network: Network, points: Points) -> Points:
    """Fill in each blank sigma, and the least of one that follows its reading."""
    sigma, full_scale, follows = points.sigma, points.full_scale, points.sigma_share > 0
    if (blank := np.isnan(sigma) & ~follows).any():
        sigma = np.where(blank, default_sigmas(network, points), sigma)
    if (unknown := follows & (full_scale == 0)).any():
        full_scale = np.where(unknown, usual_readings(network, points), full_scale)
    least = points.sigma_share * LEAST_READING_SHARE * full_scale
    return replace(points, sigma=np.where(follows, least, sigma), full_scale=full_scale)
