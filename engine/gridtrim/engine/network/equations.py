"""The AC network equations: every quantity that can be metered, and its derivatives.

A state is an array (buses, 2) of angle and magnitude. `quantities` has the order of the quantities.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import (
    first_flow,
    flow_of,
    flow_terminal,
    injection_of,
    power_part,
    quantity_count,
)
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, grouped, pointers, spans
from gridtrim.engine.runtime.jit import inlined, inner, kernel

ANGLE, MAGNITUDE = 0, 1


class Incidence(NamedTuple):
    """Which terminals meet at which bus, open or closed."""

    bus: Ints  # of each terminal
    start: Ints  # `terminals[start[b]:start[b + 1]]` are those of bus b, ascending
    terminals: Ints


class Admittance(NamedTuple):
    """The current into a terminal is own * V_near + mutual * V_far."""

    own: Complexes
    mutual: Complexes
    shunt: Complexes  # of each bus


class Pattern(NamedTuple):
    """The sparsity of a Jacobian, by row. A column is a pair of unknowns, and may repeat in a row.

    It covers open branches too, so that it outlasts their switching.
    """

    quantity: Ints  # of each row
    start: Ints
    column: Ints


def incidence_of_links(ends: Ints, size: int) -> Incidence:
    """Of any graph, from its links' ends, (links, 2)."""
    return Incidence(ends.ravel(), *grouped(ends.ravel(), size))


def build_incidence(network: Network, bus_of_node: Ints) -> Incidence:
    return incidence_of_links(bus_of_node[network.branches.nodes], int(bus_of_node.max()) + 1)


def build_admittance(
    network: Network, bus_of_node: Ints, closed: Mask, shunt_closed: Mask
) -> Admittance:
    """The admittances with these branch ends, (branches, 2), and these shunts closed."""
    branches = network.branches
    series, tap = 1 / branches.impedance, branches.ratio * np.exp(1j * branches.shift_rad)
    own = series[:, None] + branches.charging
    own[:, 0] /= branches.ratio**2
    mutual = np.stack([-series / tap.conj(), -series / tap], axis=1)
    # A line that is open at its far end still draws its charging current.
    hanging = closed & ~closed[:, ::-1]
    own[hanging] -= (mutual * mutual[:, ::-1])[hanging] / own[:, ::-1][hanging]
    shunt = np.zeros(int(bus_of_node.max()) + 1, complex)
    np.add.at(shunt, bus_of_node[network.shunts.node], network.shunts.admittance * shunt_closed)
    through = closed & closed[:, ::-1]
    return Admittance((own * closed).ravel(), (mutual * through).ravel(), shunt)


def site_bus(incidence: Incidence, quantity: Ints) -> Ints:
    """The bus at which each quantity is metered."""
    buses = np.arange(len(incidence.start) - 1)
    return np.concatenate([buses, np.repeat(buses, 2), np.repeat(incidence.bus, 2)])[quantity]


def pattern_of(incidence: Incidence, quantity: Ints) -> Pattern:
    """A row's first column is its own bus. The far buses follow, in the order of the terminals."""
    n, bus = len(incidence.start) - 1, site_bus(incidence, quantity)
    flow = quantity >= first_flow(n)
    injection = (quantity >= n) & ~flow
    start = pointers(1 + flow + injection * np.diff(incidence.start)[bus])
    column = np.empty(start[-1], np.int64)
    entries = spans(start, np.flatnonzero(injection))
    far = np.ones(len(column), bool)
    far[start[:-1]] = False
    incident = incidence.terminals[spans(incidence.start, bus[injection])]
    column[entries[far[entries]]] = incidence.bus[incident ^ 1]
    column[start[:-1]] = bus
    column[start[:-1][flow] + 1] = incidence.bus[flow_terminal(n, quantity[flow]) ^ 1]
    return Pattern(quantity, start, column)


@inner
def _phasors(state: Floats) -> Complexes:
    v = np.empty(len(state), np.complex128)
    for b in range(len(state)):
        angle, vm = state[b, ANGLE], state[b, MAGNITUDE]
        v[b] = complex(vm * np.cos(angle), vm * np.sin(angle))
    return v


@inlined
def _power(incidence: Incidence, y: Admittance, v: Complexes, t: int) -> tuple[complex, complex]:
    """The power into a terminal, as the part of its own voltage alone and the mutual part."""
    near, far = v[incidence.bus[t]], v[incidence.bus[t ^ 1]]
    return (near.real**2 + near.imag**2) * np.conj(y.own[t]), near * np.conj(y.mutual[t] * far)


@kernel
def measure(incidence: Incidence, y: Admittance, state: Floats) -> Floats:
    """Every quantity at this state."""
    n, v = len(state), _phasors(state)
    out = np.empty(quantity_count(n, len(incidence.bus)))
    for b in range(n):
        drawn = state[b, MAGNITUDE] ** 2 * np.conj(y.shunt[b])
        at = injection_of(n, b, 0)
        out[b], out[at], out[at + 1] = state[b, MAGNITUDE], drawn.real, drawn.imag
    for t in range(len(incidence.bus)):  # in this order, only the buses are reached at random
        own, mutual = _power(incidence, y, v, t)
        flow, at = own + mutual, max(injection_of(n, incidence.bus[t], 0), 0)
        out[flow_of(n, t, 0)], out[flow_of(n, t, 1)] = flow.real, flow.imag
        out[at] += flow.real
        out[at + 1] += flow.imag
    return out


@kernel
def flow_derivatives(incidence: Incidence, y: Admittance, state: Floats) -> Floats:
    """(terminals, P or Q, 3): the derivatives by near angle, near magnitude and far magnitude.

    The derivative by the far angle is that by the near angle, negated.
    """
    v, out = _phasors(state), np.empty((len(incidence.bus), 2, 3))
    for t in range(len(incidence.bus)):
        own, mutual = _power(incidence, y, v, t)
        near = (2 * own + mutual) * (1 / state[incidence.bus[t], MAGNITUDE])
        far = mutual * (1 / state[incidence.bus[t ^ 1], MAGNITUDE])
        out[t, 0, 0], out[t, 0, 1], out[t, 0, 2] = -mutual.imag, near.real, far.real
        out[t, 1, 0], out[t, 1, 1], out[t, 1, 2] = mutual.real, near.imag, far.imag
    return out


@kernel
def build_jacobian(incidence: Incidence, y: Admittance, pattern: Pattern, state: Floats) -> Floats:
    """(entries of the pattern, 2): each row's derivatives by a column's angle and magnitude.

    A derived row is left at zero.
    """
    n, jacobian = len(state), flow_derivatives(incidence, y, state)
    out = np.zeros((len(pattern.column), 2))
    for row in range(len(pattern.quantity)):
        quantity, own = pattern.quantity[row], pattern.start[row]
        if quantity < n or quantity >= quantity_count(n, len(incidence.bus)):
            out[own, MAGNITUDE] = quantity < n
            continue
        bus, reactive = pattern.column[own], power_part(n, quantity)
        if quantity < first_flow(n):
            shunt = -y.shunt[bus].imag if reactive else y.shunt[bus].real
            out[own, MAGNITUDE] = 2 * state[bus, MAGNITUDE] * shunt
        for far in range(own + 1, pattern.start[row + 1]):
            if quantity < first_flow(n):
                t = incidence.terminals[incidence.start[bus] + far - own - 1]
            else:
                t = flow_terminal(n, quantity)
            out[own, ANGLE] += jacobian[t, reactive, 0]
            out[own, MAGNITUDE] += jacobian[t, reactive, 1]
            out[far, ANGLE] = -jacobian[t, reactive, 0]
            out[far, MAGNITUDE] = jacobian[t, reactive, 2]
    return out
