import numpy as np
import pytest

from gridtrim.engine.adequacy.nominal import prepare_nominal
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points, write_points
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.schemas.points import COLUMNS


@pytest.fixture
def planned(tmp_path):
    def read(network, rows):
        """The model and frame of these rows, which may go on to `equipment` and `pseudo`."""
        network = load_network(network) if isinstance(network, str) else network
        padded = [row + "," * (8 - row.count(",")) for row in rows]
        path = tmp_path / "points.csv"
        path.write_text("\n".join([",".join([*COLUMNS, "equipment", "pseudo"]), *padded]))
        model = GridModel(network, read_points(path, network), EstimatorSettings())
        return model, prepare_nominal(model)

    return read


@pytest.fixture
def simulated(tmp_path):
    def rows(case, plan="lean", seed=0, lost=0.0):
        """The rows of a simulated points file, less a share of them."""
        network, path = load_network(case), tmp_path / "simulated.csv"
        write_points(path, network, Simulator(network, plan, seed).points)
        rng = np.random.default_rng(seed)
        return [row for row in path.read_text().splitlines()[1:] if rng.random() >= lost]

    return rows
