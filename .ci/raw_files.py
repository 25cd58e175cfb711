"""Check the PSS/E import on powsybl-core's sample files: python .ci/raw_files.py FOLDER."""

import sys
import tempfile
from pathlib import Path

import pypowsybl

from gridtrim.engine.formats.networks import load_network

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from outside import check_state, powsybl_terminals

# Each solved file, with a breaker to open or none.
RUNS = [
    ("IEEE_14_bus.raw", ""),
    ("IEEE_14_bus_nodeBreaker_rev35.raw", ""),
    ("IEEE_14_bus_nodeBreaker_rev35.raw", "VL2-Sw-1-2-1"),
]


def main(folder: Path, scratch: Path) -> None:
    five = load_network(folder / "five_bus_nodeBreaker_rev35.raw")
    assert five.buses.id.tolist() == [1, 2, 3, 4, 5, 6]  # the last is a star point
    assert (len(five.nodes.name), len(five.switches.name)) == (27, 21)
    assert "DC lines" in five.notes[0]
    for name, breaker in RUNS:
        network, grid = load_network(folder / name), pypowsybl.network.load(folder / name)
        opened = [breaker] if breaker else []
        if breaker:
            grid.open_switch(f"{breaker} ")  # its circuit id is padded
        estimate, vm, va = check_state(network, powsybl_terminals(grid), scratch, opened)
        assert network.buses.id.tolist() == list(range(1, 15))
        assert len(estimate.buses.vm_pu) == 14 + len(opened)
        print(f"{name}, {breaker or 'nothing'} open: within {vm:.1e} pu and {va:.1e} degrees")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        main(Path(sys.argv[1]), Path(scratch))
