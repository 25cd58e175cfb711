import os
import pickle
import subprocess
import sys

import pytest

from gridtrim.engine.runtime.jit import load_noted
from gridtrim.engine.warmup import compile_kernels

# In a process of its own, since other tests call kernels with other types.
SCRIPT = """
import sys
from numba.core.dispatcher import Dispatcher
from gridtrim.engine.runtime.precompile import signature_of
from gridtrim.engine.warmup import SEARCHES
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import FAULTS, Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.engine.warmup import BESIDE_THE_SEARCHES, compile_kernels, kernels_are_cached
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings

def signatures():
    modules = [m for name, m in sys.modules.items() if name.startswith("gridtrim.engine")]
    kernels = [k for m in modules for k in vars(m).values() if isinstance(k, Dispatcher)]
    return {(k.__name__, s) for k in kernels for s in k.signatures}

compile_kernels()
assert kernels_are_cached()
before = signatures()
for kernel in (*SEARCHES, *BESIDE_THE_SEARCHES):  # what is compiled ahead is what the frames call
    assert kernel.signatures == [signature_of(kernel)], kernel
for network in (load_network("case_ieee30"), expand(load_network("case14"))):
    simulator = Simulator(network, "lean")
    estimator = Estimator(network, simulator.points, EstimatorSettings(workers=1))
    for fault in FAULTS:
        try:
            simulator.plant(fault)
        except InputError:
            continue
        estimator.step(simulator.scan().frame).subsystems()
        simulator.plant("clean")
        estimator.step(simulator.scan().frame)
print(sorted({name for name, _ in signatures() - before}))
"""


def test_no_frame_has_to_wait_for_a_kernel_after_the_warm_up():
    compile_kernels()  # so that the other process only loads them
    done = subprocess.run([sys.executable, "-c", SCRIPT], capture_output=True, text=True)
    assert done.stdout.strip() == "[]", done.stderr


@pytest.mark.parametrize("note", [None, b"", b"\x80\x04junk", pickle.dumps({"gone.kernel": [()]})])
def test_a_missing_or_damaged_note_of_the_kernels_is_none(tmp_path, note):
    if note is not None:
        (tmp_path / "mark").write_bytes(note)
    assert not load_noted(tmp_path / "mark")


def test_the_second_compiler_ends_with_its_parent_and_leaves_nothing(tmp_path):
    (made := tmp_path / "made").mkdir()
    slow = "gridtrim.engine.baddata.pockets.batches:search_batch"
    command = [sys.executable, "-m", "gridtrim.engine.runtime.precompile", made, slow]
    environment = os.environ | {"NUMBA_CACHE_DIR": str(made)}
    done = subprocess.run(command, env=environment, input=b"", timeout=30)
    assert done.returncode == 1 and not made.exists()
