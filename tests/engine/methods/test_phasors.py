"""Least squares with PMUs and currents, against pandapower on the same noisy readings."""

from typing import get_args

import numpy as np
import pandapower
import pandapower.networks
import pytest
from numpy.testing import assert_allclose
from pandapower.estimation import estimate

from engine.builders import ENDS, meter, points_of
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.estimation import EstimatorSettings, Method
from outside import solve_pandapower

SIDES = {"line": ENDS, "trafo": ("hv", "lv")}
# pandapower's name, its result column, our kind and unit, our units in one of its own, and sigma.
ON_ENDS = [
    ("p", "p_{}_mw", "p_flow", "MW", 1, 1.0),
    ("q", "q_{}_mvar", "q_flow", "Mvar", 1, 1.0),
    ("i", "i_{}_ka", "im", "A", 1e3, None),
]


@pytest.fixture
def grid(tmp_path):
    """IEEE 14 has off-nominal transformers and a shunt."""
    net = solve_pandapower(pandapower.networks.case14())
    pandapower.to_json(net, str(tmp_path / "net.json"))
    return net, load_network(tmp_path / "net.json")


def metered(net, network, rng):
    """Puts the readings into the net, and yields each with its point."""
    slack = net.ext_grid.bus[0]
    for bus, row in net.res_bus.iterrows():
        # pandapower always holds the slack's angle, so a flawless PMU holds ours.
        angle = ("va", "va", "deg", row.va_degree, 1e-5 if bus == slack else 0.05)
        for name, kind, unit, true, sigma in [("v", "vm", "pu", row.vm_pu, 0.004), angle]:
            value = true + sigma * rng.standard_normal() * (sigma > 1e-5)
            pandapower.create_measurement(net, name, "bus", value, sigma, bus)
            yield meter(kind, bus, unit=unit, sigma=sigma), value
        yield meter("free_inj", bus), np.nan
    for table, sides in SIDES.items():
        for key, row in net[f"res_{table}"].iterrows():
            branch = network.branches.name.index(net[table].name[key] or f"{table}-{key}") + 1
            for side, end in zip(sides, ENDS, strict=True):
                for name, column, kind, unit, size, stated in ON_ENDS:
                    true = row[column.format(side)]
                    if stated or abs(row[f"p_{side}_mw"]) > 15:  # no faint currents
                        sigma = stated or 0.01 * true
                        value = true + sigma * rng.standard_normal()
                        pandapower.create_measurement(net, name, table, value, sigma, key, side)
                        yield meter(kind, branch, end, unit=unit, sigma=sigma * size), value * size


def ours(network, readings):
    rows, values = zip(*readings, strict=True)
    points, size = points_of(network, dict(enumerate(rows))), len(rows)
    frame = Frame(0.0, np.array(values), np.zeros(size, np.int64), np.full(size, -np.inf))
    return Estimator(network, points, EstimatorSettings(method="wls", workers=1)).step(frame).buses


def test_angles_and_current_magnitudes(grid):
    net, network = grid
    readings = list(metered(net, network, np.random.default_rng(0)))
    assert estimate(net, init="results", tolerance=1e-9, zero_injection=None)["success"]
    buses, theirs = ours(network, readings), net.res_bus_est
    assert_allclose(buses.vm_pu, theirs.vm_pu, rtol=0, atol=1e-6)
    assert_allclose(buses.va_deg, theirs.va_degree, rtol=0, atol=1e-4)
    for kind in ("im", "va"):  # the agreement is not for their lack of weight
        without = ours(network, [pair for pair in readings if pair[0]["kind"] != kind])
        assert abs(without.va_deg - theirs.va_degree).max() > 2e-3


@pytest.mark.parametrize("method", get_args(Method))
def test_every_method_takes_every_kind_of_meter(method):
    simulator = Simulator(load_network("case14"), "full", pmus=0.5, extra_meters=0.5)
    scan, settings = simulator.scan(), EstimatorSettings(method=method, workers=1)
    buses = Estimator(simulator.network, simulator.points, settings).step(scan.frame).buses
    assert_allclose(buses.vm_pu, scan.vm_pu, atol=0.015)
    assert_allclose(buses.va_deg, scan.va_deg, atol=0.6)


def test_the_line_status_test_takes_them_too():
    network, settings, named = load_network("case14"), EstimatorSettings(method="lav-direct"), 0
    for seed in range(6):
        simulator = Simulator(network, "full", seed, pmus=0.5, extra_meters=0.5)
        planted = simulator.plant("false_closed")
        found = Estimator(network, simulator.points, settings).step(simulator.scan().frame)
        is_named = [error.element for error in found.topology_errors] == planted.branches
        assert is_named or found.status != "ok"
        named += is_named
    assert named >= 5
