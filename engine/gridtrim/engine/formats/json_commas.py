"""Find where a large JSON text can be cut, without parsing it."""

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.runtime.jit import in_place

QUOTE, BACKSLASH, COMMA, OPEN_LIST, CLOSE_LIST, OPEN_OBJECT, CLOSE_OBJECT = b'"\\,[]{}'


@in_place
def scan_commas(
    text: NDArray[np.uint8], at: int, stop: int, depth: int, is_quoted: bool
) -> tuple[int, int, bool, int, int, int, int]:
    """Scan one block of the text inside an array or an object.

    Returns `at`, `depth` and `is_quoted` for the next block; the first and the last comma between
    members, and their count; and the count of values at any depth.
    """
    first = last = commas = values = 0
    while at < stop:
        byte = text[at]
        if is_quoted:
            is_quoted = byte != QUOTE
            if byte == BACKSLASH:
                at += 1
        elif byte == QUOTE:
            is_quoted = True
        elif byte == COMMA:
            values += 1
            if depth == 0:
                first, last, commas = first or at, at, commas + 1
        elif byte in (OPEN_LIST, OPEN_OBJECT):
            depth, values = depth + 1, values + 1
        elif byte in (CLOSE_LIST, CLOSE_OBJECT):
            depth -= 1
        at += 1
    return at, depth, is_quoted, first, last, commas, values
