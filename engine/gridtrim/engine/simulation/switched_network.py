"""The true network under one status vector, with buses found independently of the estimator.

Its quantities are indexed as in `network.quantities`, with each node in place of a bus. P and Q of
each generator follow the flows, and then those of each load.
"""

from dataclasses import dataclass, replace

import numpy as np

from gridtrim.engine.network.equations import MAGNITUDE
from gridtrim.engine.network.model import Buses, Network
from gridtrim.engine.network.quantities import split_quantities
from gridtrim.engine.powerflow.newton import PowerFlow, Solution
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, summed
from gridtrim.engine.topology.graph import first_of_each, islands
from gridtrim.engine.topology.processor import split_statuses

# Lets generators that are scheduled at zero share their bus's active power, if no other can.
MIN_SHARE_PU = 1e-9


@dataclass(frozen=True)
class OperatingPoint:
    """The solved voltages of the nodes, and the true value of every quantity."""

    state: Floats  # (nodes, 2); a dead node keeps the state that the solution started from
    live: Mask  # of each node
    quantities: Floats


def equipment_nodes(network: Network) -> Ints:
    """The node of each branch terminal, generator, load and shunt."""
    ends = network.branches.nodes.ravel()
    return np.concatenate([ends, network.generators.node, network.loads.node, network.shunts.node])


def with_statuses(network: Network, statuses: Mask) -> Network:
    """The network with these statuses, and with the buses that its closed switches make."""
    ends, switches, shunts = split_statuses(network, statuses)
    old, home = network.buses, network.nodes.bus
    part = islands(len(home), network.switches.nodes[switches])
    order = np.argsort(home, kind="stable")
    keys = order[np.isin(order, first_of_each(part, order))]  # each new bus's first node
    bus_of_node, rows = np.argsort(part[keys])[part], home[keys]
    keeps_id = np.isin(keys, first_of_each(home, order))
    buses = Buses(
        id=np.where(keeps_id, old.id[rows], old.id.max() + 1 + keys),
        name=[old.name[row] for row in rows.tolist()],
        base_kv=old.base_kv[rows],
        area=old.area[rows],
        reference=np.bincount(bus_of_node, old.reference[home]) > 0,
        in_service=old.in_service[rows],
        vm_pu=old.vm_pu[rows],
        va_rad=old.va_rad[rows],
        substation=[old.substation[row] for row in rows.tolist()] if old.substation else [],
    )
    return replace(
        network,
        buses=buses,
        nodes=replace(network.nodes, bus=bus_of_node),
        switches=replace(network.switches, closed=switches),
        branches=replace(network.branches, closed=ends),
        shunts=replace(network.shunts, closed=shunts),
    )


class SwitchedNetwork:
    """A status vector, the buses that it makes, and their power flow.

    Arguments and results are by node, because nodes do not change with switching.
    """

    def __init__(self, network: Network, statuses: Mask) -> None:
        self.statuses, self.network = statuses, with_statuses(network, statuses)
        self._flow = PowerFlow(self.network, self.network.branches.closed)
        self._bus, self._buses = self.network.nodes.bus, len(self.network.buses.id)
        self.island, self.live = self._flow.island[self._bus], self._flow.live[self._bus]
        bays = np.bincount(self._bus[equipment_nodes(network)], minlength=self._buses)
        stub = bays[self._bus] <= 1
        # The node whose voltage stands for each of the file's buses: its first, unless cut off.
        self.main_node = first_of_each(network.nodes.bus, np.lexsort((stub, ~self.live)))

    def solve(
        self, injection: Complexes, loads: Complexes, start: OperatingPoint | None
    ) -> OperatingPoint:
        """Raises ConvergenceError. `loads` are the part of `injection` that is consumed."""
        guess = None
        if start:
            guess = start.state[first_of_each(self._bus, np.argsort(~start.live, kind="stable"))]
        solution = self._flow.solve(summed(self._bus, injection, self._buses), guess)
        state = solution.state[self._bus]
        if start:
            state = np.where(self.live[:, None], state, start.state)
        return OperatingPoint(state, self.live, self._quantities(solution, loads))

    def is_split(self, healthy: "SwitchedNetwork", branches: Mask) -> bool:
        """Whether these branches leave apart any equipment that `healthy` connects.

        A shunt or a branch that is switched out does not count.
        """
        network, closed = self.network, self.network.branches.closed
        ends = self._bus[network.branches.nodes]
        matters = np.bincount(ends[closed], minlength=self._buses) > 1
        matters[self._bus[np.r_[network.loads.node, network.generators.node]]] = True
        nodes = np.flatnonzero(matters[self._bus] & healthy.live)
        now = islands(self._buses, ends[closed.all(axis=1) & branches])[self._bus[nodes]]
        before = healthy.island[nodes]
        return len(np.unique(before * self._buses + now)) > len(np.unique(before))

    def _quantities(self, solution: Solution, loads: Complexes) -> Floats:
        buses, table = self._buses, self.network.loads
        _, injections, flows = split_quantities(buses, solution.quantities)
        net = injections.view(np.complex128)[:, 0]
        nominal = summed(table.node, table.power, len(loads))
        gain = np.divide(loads, nominal, out=np.ones(len(loads), complex), where=nominal != 0)
        consumed = table.power * (gain * self.live)[table.node]
        produced = self._generator_outputs(net + summed(self._bus, loads * self.live, buses))
        parts = (
            solution.state[self._bus, MAGNITUDE] * self.live,
            net[self._bus].view(np.float64),
            flows.ravel(),
            np.concatenate([produced, consumed]).view(np.float64),
        )
        return np.concatenate(parts)

    def _generator_outputs(self, generation: Complexes) -> Complexes:
        """A bus's generators share its departure from schedule: P by their size, Q equally."""
        generators = self.network.generators
        bus, running = self._bus[generators.node], generators.in_service
        scheduled = generators.power * running
        deviation = (generation - summed(bus, scheduled, self._buses))[bus]

        def share(weight: Floats) -> Floats:
            total = np.bincount(bus, weight * running)[bus]
            shares: Floats = np.divide(weight, total, out=np.zeros(len(bus)), where=running)
            return shares

        active = deviation.real * share(np.maximum(scheduled.real, MIN_SHARE_PU))
        outputs: Complexes = scheduled + active + 1j * deviation.imag * share(np.ones(len(bus)))
        return outputs
