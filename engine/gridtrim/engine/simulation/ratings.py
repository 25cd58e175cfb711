"""Give simulated ratings to a network that has none."""

from dataclasses import replace

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.network.model import Network
from gridtrim.engine.simulation.simulator import Simulator

MARGIN, STEP_MVA = 1.25, 25.0  # so that the grid is within them until a line trips


def with_ratings(network: Network, seed: int) -> Network:
    """Sized by the flows with which the simulator of this seed starts."""
    if not np.isnan(network.branches.rating_pu).all():
        return network
    simulator = Simulator(network, seed=seed)
    with Estimator(network, simulator.points) as estimator:
        flows = estimator.step(simulator.scan().frame).branches
    mva = np.nan_to_num(np.hypot(flows.p_mw, flows.q_mvar).max(axis=1))
    ratings = STEP_MVA * np.ceil(1 + MARGIN * mva / STEP_MVA) / network.base_mva
    return replace(network, branches=replace(network.branches, rating_pu=ratings))
