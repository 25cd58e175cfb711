"""The branch parameters under which an estimate's voltages give its flows."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.network.model import Branches
from gridtrim.engine.runtime.arrays import Complexes, Mask

# A current that differs by less than this share of the branch's admittance differs by rounding.
ROUNDING = 1e-12
# No impedance is this far off its file. A fit that says so has divided by a current near zero.
MAX_IMPEDANCE_CHANGE = 0.5


def fitted_to_flows(
    branches: Branches, voltage: Complexes, flow: Complexes, chosen: Mask
) -> tuple[Branches, Mask]:
    """Solve the chosen pi sections from the voltages and flows at their ends, (branches, 2) in pu.

    The sum of a section's two currents gives the change of its shunts, the same at both ends. The
    series current and the voltage drop then give its impedance. A branch that fits already is left
    as it is. The mask marks those that do not fit, but carry too little to be solved.
    """
    rows = np.flatnonzero(chosen & np.isfinite(flow).all(axis=1))
    z, shunts, inner = branches.impedance[rows], branches.charging[rows], voltage[rows]
    inner[:, 0] /= (branches.ratio * np.exp(1j * branches.shift_rad))[rows]
    series, drop = (flow[rows] / inner).conj() - shunts * inner, inner[:, 0] - inner[:, 1]
    differs = abs(series * z[:, None] - drop[:, None] * [1, -1]).max(axis=1) > ROUNDING
    with np.errstate(divide="ignore", invalid="ignore"):
        added = series.sum(axis=1) / inner.sum(axis=1)
        fitted = drop / (series[:, 0] - added * inner[:, 0])
        added[abs(added * z) <= ROUNDING] = 0
        is_sane = abs(fitted / z - 1) <= MAX_IMPEDANCE_CHANGE
    impedance, charging = branches.impedance.copy(), branches.charging.copy()
    impedance[rows] = np.where(differs & is_sane, fitted, z)
    charging[rows] += np.where(differs & np.isfinite(added), added, 0)[:, None]
    idle = np.zeros(len(chosen), bool)
    idle[rows] = differs & ~is_sane
    return replace(branches, impedance=impedance, charging=charging), idle
