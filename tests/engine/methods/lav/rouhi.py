"""The 5-bus system of Rouhi (1988), tables A.1 and A.2, and his meter sets 5a and 5b."""

import numpy as np

from engine.builders import Bench, meter, network_of, with_fields

LINES = ["12", "13", "23", "24", "25", "34", "45"]
RESISTANCE = np.array([0.02, 0.08, 0.06, 0.06, 0.04, 0.01, 0.08])  # a third of each reactance
CHARGING = np.array([0.03, 0.025, 0.02, 0.02, 0.015, 0.01, 0.025])  # at each end
METERED = {"5a": LINES, "5b": ["12", "23", "25", "34", "45"]}


def five_buses(meters="5a"):
    network = with_fields(
        network_of([[int(bus) - 1 for bus in line] for line in LINES]),
        branches={"impedance": RESISTANCE * (1 + 3j), "charging": 1j * np.c_[CHARGING, CHARGING]},
        loads={"power": np.array([-0.2 - 0.2j, 0.45 + 0.15j, 0.4 + 0.05j, 0.6 + 0.1j])},
        generators={"vm_pu": np.array([1.06])},
    )
    rows = {"V1": meter("vm", 1, sigma=1e-6)}  # he holds it
    for part in "PQ":
        rows |= {f"{part}{bus}": meter(f"{part.lower()}_inj", bus) for bus in range(2, 6)}
        for line in METERED[meters]:
            rows[part + line] = meter(f"{part.lower()}_flow", LINES.index(line) + 1, "from")
    return Bench(network, rows)
