"""Have every kernel ready before the first frame.

On the first start, a few simulated frames compile them, and their signatures are saved. Later
starts read the saved signatures and load the kernels from the cache.
"""

from dataclasses import replace
from functools import cache

import numpy as np

from gridtrim.engine.baddata.pockets.batches import search_batch
from gridtrim.engine.baddata.pockets.groups import with_groups
from gridtrim.engine.baddata.pockets.suspects import single_suspects
from gridtrim.engine.baddata.subsystems.verdicts import judge_batch
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.json_commas import scan_commas
from gridtrim.engine.formats.json_rows import GIVEN, objects_of
from gridtrim.engine.parameter_errors.screen import screen
from gridtrim.engine.problem.ageing import aged_rows, unconfirmed, vouched_at
from gridtrim.engine.problem.history import held_outliers
from gridtrim.engine.problem.penalties import flat_evidence
from gridtrim.engine.reporting.support import half_bad_buses
from gridtrim.engine.runtime.jit import compiled_mark, load_noted, note_compiled
from gridtrim.engine.runtime.precompile import compile_unseen, compiling_aside
from gridtrim.schemas.estimation import EstimatorSettings, Stage

SEARCHES = judge_batch, search_batch  # half of all the compiling
# The longest to compile, of those that only frames with the searches in them would reach.
BESIDE_THE_SEARCHES = with_groups, single_suspects, held_outliers, half_bad_buses


def kernels_are_cached() -> bool:
    """Whether `compile_kernels` will take a second, and not a minute."""
    return compiled_mark(__file__).exists()


def _run_sample_frames(*without: Stage) -> None:
    from gridtrim.engine.formats.networks import load_network
    from gridtrim.engine.simulation.simulator import Simulator  # few starts need it

    network = load_network("example")
    simulator = Simulator(network)
    settings = EstimatorSettings(without=without, parameters="trust" if without else "correct")
    with Estimator(network, simulator.points, settings) as estimator:
        for fault in ("clean", "heavy", "false_open", "rtu_zero", "overwhelm"):
            simulator.plant(fault)
            frame = simulator.scan().frame
            estimator.step(frame).subsystems()
        most_lost = np.where(np.arange(len(frame.values)) % 3, np.nan, frame.values)
        estimator.step(replace(frame, values=most_lost))
    objects_of([b"id"], [b"1,"], np.full((1, 1), GIVEN, np.uint8), 1)
    scan_commas(np.frombuffer(b"1,2", np.uint8), 0, 3, 0, False)


@cache
def compile_kernels() -> None:
    if load_noted(mark := compiled_mark(__file__)):
        return
    with compiling_aside(*SEARCHES):
        _run_sample_frames("subsystems", "pockets")
        compile_unseen(*BESIDE_THE_SEARCHES)
    compile_unseen(screen, flat_evidence, unconfirmed, vouched_at, aged_rows)
    _run_sample_frames()
    note_compiled(mark)
