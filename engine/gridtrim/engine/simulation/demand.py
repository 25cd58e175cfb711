"""Loads that wander, and generation that follows them."""

import numpy as np

from gridtrim.engine.arrays import Complexes, Ints
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.powerflow import summed

# Standard deviations, as shares of the file's loads: each load's own, and that of all together.
# The second is small because the large test cases are near their limit of loadability.
OWN_WANDER = 0.02
COMMON_WANDER = 0.003
# A load forgets its deviation in about this time, so it moves by 0.3% in a scan of 2 s.
MEMORY_S = 180.0


class Demand:
    """Each node's load follows an Ornstein-Uhlenbeck process, and so stays near the file's."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        nodes, plants = len(network.nodes.bus), network.generators
        self._loads = summed(network.loads.node, network.loads.power, nodes)
        self._generation = summed(plants.node, plants.power * plants.in_service, nodes)
        self._rng = rng
        self._deviation = np.zeros(len(self._loads) + 1)  # the last entry is the common one

    def advance(self, seconds: float) -> None:
        kept = np.exp(-seconds / MEMORY_S)
        fresh = self._rng.standard_normal(len(self._deviation))
        self._deviation = kept * self._deviation + np.sqrt(1 - kept**2) * fresh

    def ease(self) -> None:
        """Move half way back to the file's loads."""
        self._deviation /= 2

    @property
    def loads(self) -> Complexes:
        own, common = self._deviation[:-1], float(self._deviation[-1])
        return self._loads * (1 + OWN_WANDER * own + COMMON_WANDER * common)

    def injection(self, island: Ints, loads: Complexes) -> Complexes:
        """An island's plants share its change of load, which one slack bus could not carry."""
        output = np.maximum(self._generation.real, 0)
        change = np.bincount(island, (loads - self._loads).real)
        total = np.bincount(island, output)
        rise = np.divide(change, total, out=np.zeros(len(total)), where=total > 0)
        injection: Complexes = self._generation + output * rise[island] - loads
        return injection
