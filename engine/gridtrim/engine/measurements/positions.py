"""The table in which a point's position or step is looked up."""

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network.model import Network, ShuntSteps, TapChanger

POSITIONS = (Kind.TAP_POSITION, Kind.SHIFT_POSITION, Kind.SHUNT_STEP)


class PositionTables:
    """A network's tap changers by branch, and its switched shunts' steps."""

    def __init__(self, network: Network) -> None:
        self._admittance = network.shunts.admittance
        self._changers = {(c.branch, c.is_shifter): c for c in network.branches.tap_changers}
        self._steps = {steps.shunt: steps for steps in network.shunts.steps}

    def tap_changer(self, branch: int, kind: int) -> TapChanger | None:
        """A transformer's only tap changer answers to either kind."""
        is_shifter = bool(kind == Kind.SHIFT_POSITION)
        return self._changers.get((branch, is_shifter)) or self._changers.get(
            (branch, not is_shifter)
        )

    def steps(self, shunt: int) -> ShuntSteps:
        """One with no table has a single section."""
        return self._steps.get(shunt) or ShuntSteps(
            shunt, 0, np.r_[0.0, self._admittance[shunt].imag]
        )
