"""Compile or load every kernel before the first frame, by estimating a few simulated ones."""

import contextlib
from dataclasses import replace
from functools import cache

import numpy as np

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.weave import GIVEN, objects_of
from gridtrim.engine.jit import compiled_mark
from gridtrim.engine.simulation.simulator import Simulator


def kernels_are_cached() -> bool:
    """Whether `compile_kernels` will take a second, and not a minute."""
    return compiled_mark(__file__).exists()


@cache
def compile_kernels() -> None:
    network = load_network("example")
    simulator = Simulator(network)
    with Estimator(network, simulator.points) as estimator:
        for fault in ("clean", "heavy", "false_open", "rtu_zero", "overwhelm"):
            simulator.plant(fault)
            frame = simulator.scan().frame
            estimator.step(frame).subsystems()
        most_lost = np.where(np.arange(len(frame.values)) % 3, np.nan, frame.values)
        estimator.step(replace(frame, values=most_lost))
    objects_of([b"id"], [b"1,"], np.full((1, 1), GIVEN, np.uint8), 1)
    with contextlib.suppress(OSError):
        compiled_mark(__file__).touch()
