"""Each load test runs at its smallest. Whether it meets a timed target is not asked."""

import subprocess
import sys
from pathlib import Path

import pytest

from gridtrim.engine.warmup import compile_kernels
from service.support import tool

LOADTEST = Path(__file__).parents[1] / "loadtest"


@pytest.mark.parametrize(
    "command",
    ["benchmark.py case118 --episodes 1 --no-pandapower", "bus.py case118 --frames 1"],
)
def test_it_gives_a_table_and_a_plot(command, tmp_path):
    tool("nats-server")
    compile_kernels()
    script, *words = command.split()
    words = [sys.executable, LOADTEST / script, *words, "--out", tmp_path]
    done = subprocess.run(words, capture_output=True, text=True, timeout=120)
    assert "| target |" in done.stdout, done.stderr
    assert "no answer" not in done.stdout
    assert list(tmp_path.glob("*.png"))
