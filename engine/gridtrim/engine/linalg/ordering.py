"""The order in which a gain matrix's columns are eliminated."""

import subprocess
import sys
from typing import Any

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridtrim.engine.linalg import dissection
from gridtrim.engine.runtime.arrays import Ints

# Columns. From here dissection fills about as much as minimum degree, and its tree is far lower: a
# pocket's paths to the root take less than half the time.
DISSECTED_FROM = 20_000


def minimum_degree(gain: "sp.csc_array[Any]") -> Ints:
    """Liu (1985), by SuperLU."""
    options = {"SymmetricMode": True}
    return splu(gain, "MMD_AT_PLUS_A", diag_pivot_thresh=0, options=options).perm_c.astype(np.int64)


def nested_dissection(gain: "sp.csc_array[Any]") -> Ints | None:
    """None if it cannot be had: PyMetis is installed only where it has wheels."""
    graph = gain.copy()
    graph.setdiag(0)
    graph.eliminate_zeros()
    numbers = np.concatenate([graph.shape[:1], graph.indptr, graph.indices], dtype=np.int64)
    command = [sys.executable, "-P", dissection.__file__]
    try:
        done = subprocess.run(command, input=numbers.tobytes(), capture_output=True, check=True)
    except (OSError, subprocess.CalledProcessError):
        return None
    return np.frombuffer(done.stdout, np.int64) if len(done.stdout) == 8 * gain.shape[0] else None


def ranks(gain: "sp.csc_array[Any]") -> Ints:
    """Of each column."""
    dissected = nested_dissection(gain) if gain.shape[0] >= DISSECTED_FROM else None
    return minimum_degree(gain) if dissected is None else dissected
