"""Names for the array types. Every integer array is int64, so kernels compile once."""

from typing import Annotated

import numpy as np
from numpy.typing import NDArray

Floats = NDArray[np.float64]
Complexes = NDArray[np.complex128]
Ints = NDArray[np.int64]
Mask = NDArray[np.bool_]
Matrix = Annotated[Floats, 2]  # `precompile` reads a field's dimensions from its annotation


def pointers(counts: Ints) -> Ints:
    """Where each of consecutive runs of these lengths starts, and where the last one ends."""
    starts = np.zeros(len(counts) + 1, np.int64)
    np.cumsum(counts, out=starts[1:])
    return starts


def grouped(keys: Ints, size: int) -> tuple[Ints, Ints]:
    """Positions by key: `members[starts[k]:starts[k + 1]]` have key k. Negative keys drop out."""
    kept = np.flatnonzero(keys >= 0)
    members = kept[np.argsort(keys[kept], kind="stable")]
    return pointers(np.bincount(keys[kept], minlength=size)), members


def spans(starts: Ints, chosen: Ints) -> Ints:
    """The positions `starts[k]:starts[k + 1]` of every chosen k, end to end."""
    counts = starts[chosen + 1] - starts[chosen]
    offsets = pointers(counts)
    return np.repeat(starts[chosen] - offsets[:-1], counts) + np.arange(offsets[-1])


def same(one: Mask, other: Mask) -> bool:
    """As `np.array_equal`, at a tenth of its overhead: a small grid's frame is little else."""
    return one is other or one.tobytes() == other.tobytes()


def rows_of(mask: Mask) -> Ints:
    """As `np.flatnonzero`, likewise."""
    return mask.nonzero()[0]


def summed(group: Ints, power: Complexes, groups: int) -> Complexes:
    """The sum of the complex powers, or admittances, of each group."""
    total = np.zeros(groups, complex)
    np.add.at(total, group, power)
    return total
