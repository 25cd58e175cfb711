"""Loads that vary at random and over the day, and generation that follows them."""

import numpy as np

from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Complexes, Ints, summed

# Standard deviations, as shares of the file's loads: each load's own, and that of all together.
# The second is small because the large test cases are near their limit of loadability.
OWN_DEVIATION = 0.02
COMMON_DEVIATION = 0.003
# With this correlation time, a load moves by 0.3% in a scan of 2 s.
CORRELATION_TIME_S = 180.0
# Over a day a load falls from the file's by its own share, and peaks at its own hour.
DAILY_FALL, PEAK_HOURS = (0.25, 0.55), (11.0, 19.0)
DAY_S = 86_400.0


class LoadModel:
    """Each node's load: the file's, times a daily curve and an Ornstein-Uhlenbeck process."""

    def __init__(self, network: Network, rng: np.random.Generator) -> None:
        nodes, generators = len(network.nodes.bus), network.generators
        self._loads = summed(network.loads.node, network.loads.power, nodes)
        self._generation = summed(generators.node, generators.power * generators.in_service, nodes)
        self._rng = rng
        self._deviation = np.zeros(len(self._loads) + 1)  # the last entry is the common one
        self._fall, self._peak_s = np.zeros((2, nodes))
        self._clock_s = 0.0

    def follow_day(self, shapes: np.random.Generator, clock_s: float) -> None:
        """Let the loads follow a daily curve from this time of day on."""
        self._fall = shapes.uniform(*DAILY_FALL, len(self._loads))
        self._peak_s, self._clock_s = 3600 * shapes.uniform(*PEAK_HOURS, len(self._loads)), clock_s

    def advance(self, seconds: float) -> None:
        self._clock_s += seconds
        kept = np.exp(-seconds / CORRELATION_TIME_S)
        noise = self._rng.standard_normal(len(self._deviation))
        self._deviation = kept * self._deviation + np.sqrt(1 - kept**2) * noise

    def ease(self) -> None:
        """Move half way back to the file's loads."""
        self._deviation /= 2
        self._fall /= 2

    @property
    def loads(self) -> Complexes:
        own, common = self._deviation[:-1], float(self._deviation[-1])
        level = 1 - self._fall * np.sin(np.pi * (self._clock_s - self._peak_s) / DAY_S) ** 2
        variation = 1 + OWN_DEVIATION * own + COMMON_DEVIATION * common
        loads: Complexes = self._loads * level * variation
        return loads

    def injection(self, island: Ints, loads: Complexes) -> Complexes:
        """Each node's net injection. An island's generators share its change of load."""
        output = np.maximum(self._generation.real, 0)
        change = np.bincount(island, (loads - self._loads).real)
        total = np.bincount(island, output)
        rise = np.divide(change, total, out=np.zeros(len(total)), where=total > 0)
        injection: Complexes = self._generation + output * rise[island] - loads
        return injection
