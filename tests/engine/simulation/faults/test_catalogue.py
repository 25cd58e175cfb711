import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.placement import PLANS
from gridtrim.engine.simulation.simulator import FAULTS, Simulator
from gridtrim.schemas.errors import InputError

EXAMPLE = load_network("example")
REAL_EVENTS = ("clean", "load_trip", "switching", "missing_load")
OPENINGS = ("switching", "false_closed", "open_end", "unknown_status")
NEED_SWITCHES = ("bus_split", "false_merge", "false_split", "false_shunt", "breaker_")


def planted(name, noise=0.0):
    """A simulator, its scans before and after planting, and the mask of the points made wrong."""
    simulator = Simulator(EXAMPLE, "full", seed=3, noise=noise)
    before = simulator.scan()
    wrong = np.isin(simulator.points.name, simulator.plant(name).points)
    return simulator, before, simulator.scan(), wrong


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize("case", ["example", "case_ieee30", "case118"])
def test_every_fault_shows_lasts_and_is_told_truly(case, plan):
    simulator = Simulator(load_network(case), plan, noise=0)
    points = simulator.points
    for name in (name for name in FAULTS if not name.startswith(NEED_SWITCHES)):
        fault = simulator.plant(name)
        scan = [simulator.scan() for _ in range(10)][-1]
        error = np.abs(scan.frame.values - scan.exact)
        assert scan.planted == fault
        assert_array_equal(scan.bad, error > np.where(points.analog, 4 * points.sigma, 0))
        assert scan.bad.any() == (name not in REAL_EVENTS), name
        assert error[~np.isin(points.name, fault.points)].max() < 1e-6
        assert scan.closed.all() == (name not in OPENINGS)


@pytest.mark.parametrize(
    ("name", "count"), [("gross", 3), ("heavy", 14), ("leverage", 2), ("conforming", 2)]
)
def test_gross_errors_are_gross(name, count):
    simulator, _, scan, wrong = planted(name)
    assert wrong.sum() == count
    assert (np.abs(scan.frame.values - scan.exact) / simulator.points.sigma)[wrong].min() >= 15


def test_conforming_errors_leave_the_bus_in_balance():
    simulator, _, scan, wrong = planted("conforming")
    points = simulator.points
    read = scan.frame.values * (points.rtu == points.rtu[wrong][0])
    flows = read[points.kind == Kind.P_FLOW].sum()
    assert read[points.kind == Kind.P_INJ].sum() == pytest.approx(flows, abs=1e-5)


@pytest.mark.parametrize(
    ("name", "gains"),
    [
        ("rtu_zero", [0]),
        ("rtu_reversed", [-1]),
        ("rtu_scaled", [0.5, 1.5, 2]),
        ("reversed", [-1]),
        ("wrong_unit", [1000]),
    ],
)
def test_faults_with_one_gain(name, gains):
    simulator, _, scan, wrong = planted(name)
    points = simulator.points
    (gain,) = set(np.round(scan.frame.values[wrong] / scan.exact[wrong], 4))
    assert gain in gains
    at_rtu = points.analog & (points.rtu == points.rtu[wrong][0])
    assert wrong.sum() == {"rtu_zero": at_rtu.sum()}.get(
        name, at_rtu.sum() - 1 if "rtu" in name else 1
    )


def test_a_frozen_rtu_repeats_its_last_readings():
    simulator, before, scan, wrong = planted("rtu_frozen", noise=1)
    for later in (scan, simulator.scan()):
        assert_array_equal(later.frame.values[wrong], before.frame.values[wrong])


def test_a_drift_grows_by_half_a_sigma():
    simulator, _, first, wrong = planted("drift")
    scans = [first, simulator.scan(), simulator.scan()]
    gross_errors = [abs(scan.frame.values - scan.exact)[wrong][0] for scan in scans]
    assert_allclose(gross_errors / simulator.points.sigma[wrong], [0.5, 1, 1.5], atol=1e-5)


def test_a_load_trips():
    simulator, before, scan, _ = planted("load_trip")
    bus = scan.planted.description.split("at bus ")[1].split()[0]
    point = simulator.points.name.index(f"S{bus}.p_inj")
    load_mw = EXAMPLE.loads.power[EXAMPLE.loads.name.index(f"load-{bus}")].real * 100
    assert scan.exact[point] - before.exact[point] > 0.7 * load_mw


def test_a_missing_load_unbalances_one_zero_injection():
    simulator, _, scan, _ = planted("missing_load")
    points = simulator.points
    drawn = -np.bincount(points.rtu, scan.exact * (points.kind == Kind.P_FLOW))[[3, 8]]
    assert np.abs(drawn).min() < 1e-6
    assert f"{drawn.max():.3g} MW" in scan.planted.description


@pytest.mark.parametrize(
    ("name", "closed", "read"), [("switching", 0, 0), ("false_closed", 0, 1), ("false_open", 1, 0)]
)
def test_statuses(name, closed, read):
    simulator, _, scan, _ = planted(name)
    points, (branch,) = simulator.points, scan.planted.branches
    status = (points.kind == Kind.STATUS) & (points.element == branch - 1)
    assert scan.closed[branch - 1].tolist() == [closed, closed]
    assert scan.frame.values[status].tolist() == [read]
    assert scan.exact[(points.end >= 0) & (points.element == branch - 1)].any() == closed


def test_overwhelm_leaves_no_good_power_meter_on_a_triangle():
    simulator, _, scan, wrong = planted("overwhelm")
    points = simulator.points
    cycle = [int(bus) - 1 for bus in scan.planted.description.split("buses ")[1].split(", ")]
    inside = np.sort(EXAMPLE.branches.nodes[np.isin(EXAMPLE.branches.nodes, cycle).all(axis=1)])
    assert len(cycle) == len(np.unique(inside, axis=0)) == 3
    assert scan.bad[np.isin(points.rtu, cycle) & points.analog & (points.kind != Kind.VM)].all()
    assert len(set((scan.frame.values - scan.exact)[wrong])) == wrong.sum()


def test_a_fault_with_no_place_is_refused_and_the_last_one_goes_on():
    simulator = Simulator(load_network("case33bw"))
    simulator.plant("gross")
    for name in ("switching", "overwhelm", "missing_load"):
        with pytest.raises(InputError, match=f"no place for the fault {name}, which needs"):
            simulator.plant(name)
    with pytest.raises(InputError, match="no fault 'fire'; use clean, gross"):
        simulator.plant("fire")
    assert simulator.scan().bad.sum() == 3
