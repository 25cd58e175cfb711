"""The impedances that a grid really has, which differ from those in its file."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.network.model import Network

# Relative standard deviations. Reactance follows from a line's geometry, and is known best.
# Charging depends on its sag, and resistance on its temperature.
RESISTANCE_SPREAD, REACTANCE_SPREAD, CHARGING_SPREAD = 0.08, 0.03, 0.05
# Files give resistances at 20 degrees, and a conductor in service is about 12 degrees warmer.
WARMING = 1.05


def with_real_impedances(network: Network, rng: np.random.Generator) -> Network:
    branches = network.branches
    spreads = np.array([[RESISTANCE_SPREAD], [REACTANCE_SPREAD], [CHARGING_SPREAD]])
    r, x, b = np.exp(spreads * rng.standard_normal((3, len(branches.name))))
    impedance = WARMING * r * branches.impedance.real + 1j * x * branches.impedance.imag
    charging = branches.charging.real + 1j * b[:, None] * branches.charging.imag
    return replace(network, branches=replace(branches, impedance=impedance, charging=charging))
