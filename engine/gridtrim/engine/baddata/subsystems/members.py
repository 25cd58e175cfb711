"""The meters of one radial or cyclic subsystem, with salvaged injections (Cheniae 1994, 4.3)."""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.baddata.subsystems.surplus import EXACT, surplus
from gridtrim.engine.network.equations import Incidence
from gridtrim.engine.network.quantities import flow_of, flow_terminal, power_part
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.runtime.jit import inlined, kernel
from gridtrim.engine.topology.cycles import CycleCover


class Metering(NamedTuple):
    """The grid's rows, as the subsystems need them."""

    incidence: Incidence
    joined: Mask
    bus_start: Ints
    quantity: Ints
    usable: Mask
    exact: Mask  # zero injections
    corrected: Mask  # bad flows whose estimates can still salvage an injection


class Members(NamedTuple):
    """The meters of one subsystem. Every array but `boundary` runs over them."""

    row: Ints
    reactive: Ints
    bus: Ints  # position in the subsystem
    terminal: Ints  # of a flow; -1 for an injection
    boundary_start: Ints
    boundary: Ints  # the flows that salvage each injection


@kernel
def cycle_of(cover: CycleCover, owner: int) -> Ints:
    return cover.terminals[cover.start[owner] : cover.start[owner + 1]]


@kernel
def buses_of(incidence: Incidence, cycle: Ints) -> Ints:
    buses = np.empty(max(len(cycle), 2), np.int64)
    buses[1] = incidence.bus[cycle[0] ^ 1]
    for k in range(len(cycle)):
        buses[k] = incidence.bus[cycle[k]]
    return buses


@inlined
def terminals_at(cycle: Ints, k: int) -> tuple[int, int]:
    """The subsystem's terminals at its k-th bus: onward and back; -1 where a bridge has none."""
    if len(cycle) == 1:
        return (cycle[0], -1) if k == 0 else (-1, cycle[0] ^ 1)
    return cycle[k], cycle[k - 1] ^ 1


@inlined
def flow_row(grid: Metering, terminal: int, reactive: int) -> int:
    """A row that meters this line: at the near end, else at the far end, else -1."""
    for t in (terminal, terminal ^ 1):
        bus, wanted = grid.incidence.bus[t], flow_of(len(grid.bus_start) - 1, t, reactive)
        for row in range(grid.bus_start[bus], grid.bus_start[bus + 1]):
            if grid.quantity[row] == wanted and (grid.usable[row] or grid.corrected[row]):
                return row
    return -1


@kernel
def members_of(grid: Metering, cycle: Ints) -> Members:
    incidence, n, buses = grid.incidence, len(grid.bus_start) - 1, buses_of(grid.incidence, cycle)
    most, most_cuts = 0, 0
    for bus in buses:
        rows = grid.bus_start[bus + 1] - grid.bus_start[bus]
        most += rows
        most_cuts += rows * (incidence.start[bus + 1] - incidence.start[bus])
    table, boundary = np.zeros((5, most + 1), np.int64), np.empty(most_cuts, np.int64)
    count = 0
    for k, bus in enumerate(buses):
        onward, back = terminals_at(cycle, k)
        for row in range(grid.bus_start[bus], grid.bus_start[bus + 1]):
            quantity, cuts = grid.quantity[row], table[4, count]
            if not grid.usable[row] or quantity < n:
                continue
            reactive, terminal = power_part(n, quantity), max(flow_terminal(n, quantity), -1)
            belongs = terminal < 0 or terminal in (onward, back)
            if terminal < 0:
                for t in incidence.terminals[incidence.start[bus] : incidence.start[bus + 1]]:
                    if t != onward and t != back and grid.joined[t // 2]:
                        boundary[cuts] = flow_row(grid, t, reactive)
                        belongs &= boundary[cuts] >= 0
                        cuts += 1
            if belongs:
                table[0, count], table[1, count], table[2, count] = row, reactive, k
                table[3, count], table[4, count + 1] = terminal, cuts
                count += 1
    return Members(
        table[0, :count], table[1, :count], table[2, :count], table[3, :count],
        table[4, : count + 1], boundary,
    )  # fmt: skip


@inlined
def is_exact(grid: Metering, members: Members, k: int) -> bool:
    """A zero injection is certain only where no boundary flow had to salvage it."""
    return bool(
        grid.exact[members.row[k]] and members.boundary_start[k] == members.boundary_start[k + 1]
    )


@kernel
def surpluses(grid: Metering, cycle: Ints, members: Members) -> tuple[int, int]:
    """Of P and of Q."""
    size = len(cycle)
    flows, injections = np.zeros((2, size), np.int64), np.zeros((2, max(size, 2)), np.int64)
    for k in range(len(members.row)):
        part, at = members.reactive[k], members.bus[k]
        if members.terminal[k] < 0:
            injections[part, at] += EXACT if is_exact(grid, members, k) else 1
        else:
            onward = members.terminal[k] == terminals_at(cycle, at)[0]
            flows[part, at if onward else at - 1] += 1
    most = len(members.row)
    return min(surplus(flows[0], injections[0]), most), min(surplus(flows[1], injections[1]), most)


@kernel
def linear_model(
    grid: Metering,
    cycle: Ints,
    members: Members,
    jacobian: Floats,
    by_error: Floats,
    residual: Floats,
    sigma: Floats,
) -> tuple[Floats, Floats]:
    """The members' derivatives (unknowns, members) and residuals, over their sigmas.

    This is the full AC model, linearised: the thesis's decoupled one errs by more than real meters
    do. The first bus is the reference, and keeps its angle and its voltage. Where the impedances
    are uncertain, their errors follow the unknowns, and their priors the members.
    """
    buses = buses_of(grid.incidence, cycle)
    count, size = len(members.row), len(buses)
    errors = 3 * len(cycle) * (len(by_error) > 0)
    h, r = np.zeros((2 * size + errors, count + errors)), np.zeros(count + errors)
    for e in range(errors):
        h[2 * size + e, count + e] = 1.0
    for k in range(count):
        row, at, part = members.row[k], members.bus[k], members.reactive[k]
        bus, value, variance = buses[at], residual[row], sigma[row] ** 2
        for flow in members.boundary[members.boundary_start[k] : members.boundary_start[k + 1]]:
            # Residuals are what the state does not explain, so the line's losses are already out.
            is_near = grid.bus_start[bus] <= flow < grid.bus_start[bus + 1]
            value += -residual[flow] if is_near else residual[flow]
            variance += sigma[flow] ** 2
            for e in range(3 * (errors > 0 and not is_near)):  # those losses are uncertain
                t = flow_terminal(len(grid.bus_start) - 1, grid.quantity[flow])
                variance += (by_error[t, part, e] + by_error[t ^ 1, part, e]) ** 2
        scale = 1 / np.sqrt(variance)
        onward, back = terminals_at(cycle, at)
        for t, far in ((onward, (at + 1) % size), (back, (at - 1) % size)):
            if t >= 0 and (members.terminal[k] < 0 or members.terminal[k] == t):
                h[2 * at, k] += scale * jacobian[t, part, 0]
                h[2 * far, k] -= scale * jacobian[t, part, 0]
                h[2 * at + 1, k] += scale * jacobian[t, part, 1]
                h[2 * far + 1, k] += scale * jacobian[t, part, 2]
                branch = (at if t == onward else far) % len(cycle)
                for e in range(3 * (errors > 0)):
                    h[2 * size + 3 * branch + e, k] += scale * by_error[t, part, e]
        r[k] = scale * value
    return h[2:], r
