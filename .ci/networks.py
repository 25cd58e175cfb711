"""Prove the import of other people's files: python .ci/networks.py FOLDER [FOLDER ...].

Each must load. One that holds a solved state must give it back from its own readings.
"""

import sys
import tempfile
from pathlib import Path

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.stored_state import import_report

sys.path.insert(0, str(Path(__file__).parents[1] / "tests"))
from outside import errors_from_own_readings

MOST_PU, MOST_DEGREES = 1e-3, 0.05
# The files whose stored state is no solution of their own data, and how that shows.
UNSOLVED = {
    "cgmes24_microgrid_t4": "SV has one voltage at both ends of a loaded series capacitor",
    "cgmes30_microgrid": "SV was solved with BE-TR2_2's winding angle at 5 degrees, and EQ has 30",
}


def holds(path: Path, scratch: Path) -> bool:
    network = load_network(path)
    print(path.name, *import_report(network), *network.notes, sep="\n  ")
    if network.origin.state is None:
        return True
    vm, va = errors_from_own_readings(network, scratch)
    print(f"  from its own readings: {vm:.1e} pu and {va:.1e} degrees", UNSOLVED.get(path.name, ""))
    return (vm < MOST_PU and va < MOST_DEGREES) != (path.name in UNSOLVED)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as scratch:
        paths = sorted(path for folder in sys.argv[1:] for path in Path(folder).iterdir())
        wrong = [path.name for path in paths if not holds(path, Path(scratch))]
    sys.exit(f"wrong: {', '.join(wrong)}" if wrong or not paths else 0)
