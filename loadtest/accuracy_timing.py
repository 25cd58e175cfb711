"""Time the frames of the simulated SCADA feed, beside the peer's clean frame."""

from argparse import Namespace
from itertools import islice, product

import numpy as np

from accuracy_scada import scada_simulator, scans
from frames import FULL_PLAN_BUSES, timed
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.simulator import Simulator
from report import table


def timing(options: Namespace) -> None:
    """The first frame is left out: it also builds the topology and learns the model's spread."""
    from peers import power_grid_model  # only this mode needs that package

    rows = []
    for case in options.cases:
        network, seed = load_network(case), (options.seeds or [0])[0]
        plan = options.plan or ("full" if len(network.buses.id) >= FULL_PLAN_BUSES else "typical")
        ideal = Simulator(network, plan, seed)
        peer, _ = power_grid_model(network, ideal.points, ideal.scan()) or ("no answer", None)
        for method, sigmas in product(options.method, options.sigmas):
            simulator = scada_simulator(network, plan, seed, sigmas)
            frames = [("scada", scan.frame) for scan, _ in islice(scans(simulator), options.scans)]
            settings = {"method": method, "cold": options.cold, "workers": options.workers}
            ms = [each.total for each in timed(simulator, frames, **settings)["scada"][1:]]
            rows.append((case, method, sigmas, len(ms), peer, *np.percentile(ms, [50, 99, 100])))
    times = "peer, ms", "median", "99th percentile", "slowest"
    table(("network", "method", "sigmas", "frames", *times), rows)
