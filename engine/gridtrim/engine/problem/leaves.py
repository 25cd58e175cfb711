"""Loose leaves: buses behind one branch of such high impedance that noise alone swings them.

Behind a small generator's transformer, a meter's noise of 0.5 MW is a quarter of a radian. That
would outdate the whole grid's Jacobian in every frame. But the rest of the grid depends only on the
branch's flow, which has hardly moved. So the old Jacobian stays, and after each step the leaf is
moved to where its flows and voltage are what that Jacobian predicted.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.measurements.meters import Meters, Role
from gridtrim.engine.network.equations import ANGLE, MAGNITUDE, Admittance, Incidence
from gridtrim.engine.network.quantities import power_part, quantity_count
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask
from gridtrim.engine.runtime.jit import in_place, inlined

NOISE_SIGMAS = 8.0  # between two estimates of a flow
LEAST_SWING = 0.02  # radians; less than this leaves a Jacobian as good as new
LOCAL_STEPS, LONGEST_LOCAL = 4, 0.25


class Leaves(NamedTuple):
    """The loose leaves, and the rows that meter them."""

    terminal: Ints  # of each one's branch, at its own end
    sigma: Floats  # of that branch's flow
    noise_swing: (
        Floats  # of every bus: the radians, or per unit of voltage, by which noise may swing it
    )
    bus_start: Ints  # as in `Meters`
    quantity: Ints


def find_leaves(meters: Meters, incidence: Incidence, impedance: Complexes) -> Leaves:
    near, far = incidence.bus, incidence.bus[np.arange(len(incidence.bus)) ^ 1]
    is_leaf, sigma = np.diff(incidence.start) == 1, meters.best_sigma[near]
    is_leaf[meters.bus[meters.role == Role.ZERO]] = False  # no flow, so no swing
    swing, noise_swing = NOISE_SIGMAS * sigma * np.repeat(abs(impedance), 2), np.zeros(len(is_leaf))
    terminal = np.flatnonzero(is_leaf[near] & ~is_leaf[far] & (swing > LEAST_SWING))
    noise_swing[near[terminal]] = swing[terminal]
    return Leaves(terminal, sigma[terminal], noise_swing, meters.bus_start, meters.quantity)


@inlined
def _flows(
    incidence: Incidence,
    y: Admittance,
    t: int,
    state: Floats,
    turn: float,
    rise: float,
    far_rise: float,
) -> tuple[complex, complex, complex, complex]:
    """The power into each end, the leaf's first, and its derivative along this change of state."""
    bus, far = incidence.bus[t], incidence.bus[t ^ 1]
    v = state[bus, MAGNITUDE]
    u = state[far, MAGNITUDE]
    across = state[bus, ANGLE] - state[far, ANGLE]
    both, growth = v * u * complex(np.cos(across), np.sin(across)), rise / v + far_rise / u
    own, mutual = v * np.conj(y.own[t]), both * np.conj(y.mutual[t])
    far_own, far_mutual = u * np.conj(y.own[t ^ 1]), np.conj(both * y.mutual[t ^ 1])
    return (
        v * own + mutual,
        u * far_own + far_mutual,
        2 * rise * own + mutual * complex(growth, turn),
        2 * far_rise * far_own + far_mutual * complex(growth, -turn),
    )


@inlined
def _weights(
    leaves: Leaves, incidence: Incidence, weight: Floats, bus: int
) -> tuple[float, float, float]:
    """Of what is read at this bus: its voltage, P and Q."""
    n, volts, p, q = len(leaves.noise_swing), 0.0, 0.0, 0.0
    for row in range(leaves.bus_start[bus], leaves.bus_start[bus + 1]):
        if leaves.quantity[row] >= quantity_count(n, len(incidence.bus)):  # a derived row
            continue
        if leaves.quantity[row] < n:
            volts += weight[row]
        elif power_part(n, leaves.quantity[row]):
            q += weight[row]
        else:
            p += weight[row]
    return volts, p, q


@inlined
def _product(a: complex, b: complex, c: complex, d: complex, p: float, q: float, w: float) -> float:
    """Of (a, b) with (c, d), each a power at both ends."""
    return p * a.real * c.real + q * a.imag * c.imag + w * (b.real * d.real + b.imag * d.imag)


@in_place
def follow_leaves(
    leaves: Leaves, incidence: Incidence, y: Admittance, seen: Mask, held: Mask, weight: Floats,
    origin: Floats, state: Floats, reached: Floats,
) -> None:  # fmt: skip
    """Correct the leaves in `reached`, a step from `state` on the Jacobian of `origin`."""
    for k, t in enumerate(leaves.terminal):
        bus, far = incidence.bus[t], incidence.bus[t ^ 1]
        if not seen[t // 2] or held[bus, ANGLE]:
            continue
        turn = reached[bus, ANGLE] - state[bus, ANGLE] - reached[far, ANGLE] + state[far, ANGLE]
        rise = reached[bus, MAGNITUDE] - state[bus, MAGNITUDE]
        far_rise = reached[far, MAGNITUDE] - state[far, MAGNITUDE]
        here, there, _, _ = _flows(incidence, y, t, state, 0.0, 0.0, 0.0)
        _, _, more_here, more_there = _flows(incidence, y, t, origin, turn, rise, far_rise)
        here, there, volts = here + more_here, there + more_there, reached[bus, MAGNITUDE]
        (firm, p, q), w = _weights(leaves, incidence, weight, bus), leaves.sigma[k] ** -2
        for _ in range(LOCAL_STEPS):
            one, two, a1, a2 = _flows(incidence, y, t, reached, 1.0, 0.0, 0.0)
            _, _, v1, v2 = _flows(incidence, y, t, reached, 0.0, 1.0, 0.0)
            aa, av = _product(a1, a2, a1, a2, p, q, w), _product(a1, a2, v1, v2, p, q, w)
            vv = _product(v1, v2, v1, v2, p, q, w) + firm
            ra = _product(a1, a2, here - one, there - two, p, q, w)
            rv = _product(v1, v2, here - one, there - two, p, q, w)
            rv += firm * (volts - reached[bus, MAGNITUDE])
            turn = (vv * ra - av * rv) / (aa * vv - av**2)
            rise = (aa * rv - av * ra) / (aa * vv - av**2)
            share = LONGEST_LOCAL / max(
                LONGEST_LOCAL, abs(turn), 2 * abs(rise) / reached[bus, MAGNITUDE]
            )
            reached[bus, ANGLE] += share * turn
            reached[bus, MAGNITUDE] += share * rise
