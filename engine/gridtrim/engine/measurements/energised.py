"""Tell live islands from dead ones."""

import numpy as np

from gridtrim.engine.measurements.meters import Meters, Role
from gridtrim.engine.measurements.readings import LEAST_VOLTS_PU, Readings
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Mask
from gridtrim.engine.topology.processor import Topology

FLOWING = 10.0  # sigmas from zero: power that only a live bus can carry


def sourced_buses(network: Network, topology: Topology) -> Mask:
    """Buses in an island that has a generator or a reference bus."""
    partition = topology.partition
    source = network.buses.reference[partition.home] & (partition.labels.parent < 0)
    generators = network.generators.node
    source[partition.bus_of_node[generators[topology.sections.attached[generators]]]] = True
    source &= network.buses.in_service[partition.home]
    return (np.bincount(topology.island, source) > 0)[topology.island]


def live_buses(
    topology: Topology, meters: Meters, readings: Readings, sourced: Mask, fresh: Mask | None
) -> Mask:
    """The readings of an island vote. Where they are silent, it is live if it has a source."""
    low = meters.is_voltage & (readings.value < LEAST_VOLTS_PU)
    if not np.count_nonzero(low) and np.count_nonzero(sourced) == len(sourced):
        return sourced
    voters = (meters.role == Role.METER) & (True if fresh is None else fresh)
    # The angle of a dead bus is any number.
    flowing = (abs(readings.value) > FLOWING * readings.sigma) & ~meters.is_angle
    high = np.where(meters.is_voltage, readings.value >= LEAST_VOLTS_PU, flowing)
    island, count = topology.island[meters.bus], topology.island.max() + 1
    up, down = (np.bincount(island[voters & rows], minlength=count) for rows in (high, low))
    live: Mask = (up > down)[topology.island] | (sourced & (down == 0)[topology.island])
    return live
