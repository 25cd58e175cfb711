"""Blank sigmas, on a village's 400 V feeder behind its 11 kV transformer."""

import numpy as np
import pytest
from numpy.testing import assert_allclose

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points, write_points
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.network.quantities import split_quantities
from gridtrim.engine.powerflow.newton import solve_case
from gridtrim.engine.problem.estimate import Verdict

LOADS_KW = np.array([0, 0, 20, 5, 15, 20])
CABLES = [(2, 3), (3, 4), (3, 5), (5, 6)]
ROWS = [f"vm,{bus},,pu" for bus in range(1, 7)]
ROWS += [f"p_load,{bus},,kW" for bus in range(3, 7)]
ROWS += [f"q_load,{bus},,kvar" for bus in range(3, 7)]
ROWS += [f"p_flow,{branch},from,kW" for branch in range(1, 6)]
ROWS += [f"q_flow,{branch},from,kvar" for branch in range(1, 6)]


@pytest.fixture
def village(tmp_path):
    def village(base=100, loads_kw=LOADS_KW, rating=0, rows=ROWS):
        buses = "".join(
            f"{k} {3 if k == 1 else 1} {kw / 1e3} 0 0 0 1 1 0 {11 if k == 1 else 0.4} 1 1.1 0.9;"
            for k, kw in enumerate(loads_kw, 1)
        )
        branches = f"1 2 {0.04 * base} {0.16 * base} 0 0 0 0 1 0 1 -360 360;" + "".join(
            f"{a} {b} {0.2 * base} {0.08 * base} 0 {rating} 0 0 0 0 1 -360 360;" for a, b in CABLES
        )
        (tmp_path / "village.m").write_text(
            f"function mpc = village\nmpc.version = '2';\nmpc.baseMVA = {base};\n"
            f"mpc.bus = [{buses}];\nmpc.gen = [1 0 0 9 -9 1 {base} 1 9 0];\n"
            f"mpc.branch = [{branches}];\n"
        )
        lines = "".join(f"m{k},R{k},{row},\n" for k, row in enumerate(rows))
        (tmp_path / "points.csv").write_text(f"point,rtu,kind,element,end,unit,sigma\n{lines}")
        network = load_network(tmp_path / "village.m")
        return network, read_points(tmp_path / "points.csv", network)

    return village


@pytest.mark.parametrize("base", [0.1, 100])
def test_they_follow_the_loads_and_flows_on_any_base(village, base, tmp_path):
    network, points = village(base)
    assert_allclose(points.sigma[:10], [0.005] * 6 + [0.7, 0.4, 0.6, 0.7])
    assert_allclose(points.sigma[14:19], [2.4, 1.9, 0.77, 1.4, 1.1])
    write_points(tmp_path / "again.csv", network, points)
    assert (read_points(tmp_path / "again.csv", network).sigma == points.sigma).all()


def test_a_file_with_no_loads_has_its_ratings_or_else_its_voltages(village):
    def flow_sigma_kw(rating):
        return village(loads_kw=0 * LOADS_KW, rating=rating, rows=["p_flow,3,to,kW"])[1].sigma[0]

    assert flow_sigma_kw(0.3) == pytest.approx(3)
    assert flow_sigma_kw(0) == flow_sigma_kw(9900) == pytest.approx(1.4)


def test_a_load_meter_that_reads_double_is_found(village):
    network, points = village()
    volts, injections, flows = split_quantities(6, solve_case(network).quantities)
    exact = np.r_[volts, -1e5 * injections[2:].T.ravel(), 1e5 * flows[::2].T.ravel()]
    values = exact * np.where(np.arange(len(exact)) == 8, 2, 1)
    with Estimator(network, points) as estimator:
        estimate = estimator.step(Frame(0.0, values, np.zeros(len(exact), int), 0 * exact))
    assert np.flatnonzero(estimate.points.verdict == Verdict.OUTLIER).tolist() == [8]
    assert estimate.points.estimated[8] == pytest.approx(15, abs=0.1)
