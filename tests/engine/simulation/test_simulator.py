import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network import equations
from gridtrim.engine.network.quantities import flow_of, injection_of
from gridtrim.engine.simulation.placement import PLANS
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas.errors import InputError

EXAMPLE = load_network("example")


def quantities_of(points, buses):
    reactive = np.isin(points.kind, (Kind.Q_INJ, Kind.Q_FLOW))
    flow = flow_of(buses, 2 * points.element + points.end, reactive)
    injection = injection_of(buses, points.element, reactive)
    quantity = np.select(
        [points.kind == Kind.VM, points.end >= 0], [points.element, flow], injection
    )
    return quantity[points.analog]


def rank(network, points, scan):
    """Of the dense Jacobian of the analogs, at the true state and statuses."""
    buses = len(network.buses.id)
    incidence = equations.build_incidence(network, network.nodes.bus)
    y = equations.build_admittance(network, network.nodes.bus, scan.closed, network.shunts.closed)
    pattern = equations.pattern_of(incidence, quantities_of(points, buses))
    state = np.stack([np.radians(scan.va_deg), scan.vm_pu], axis=1)
    dense = np.zeros((len(pattern.quantity), buses, 2))
    rows = np.repeat(np.arange(len(dense)), np.diff(pattern.start))
    np.add.at(dense, (rows, pattern.column), equations.build_jacobian(incidence, y, pattern, state))
    return np.linalg.matrix_rank(dense.reshape(len(dense), -1))


@pytest.mark.parametrize("plan", PLANS)
@pytest.mark.parametrize(("case", "islands"), [("example", 1), ("case57", 1), ("case16ci", 3)])
def test_every_plan_is_observable_even_after_a_switching(case, islands, plan):
    network = load_network(case)
    for seed in range(5):
        simulator = Simulator(network, plan, seed)
        simulator.plant("switching" if islands == 1 else "clean")
        unknowns = 2 * len(network.buses.id) - islands
        assert rank(network, simulator.points, simulator.scan()) == unknowns


def test_the_full_plan_and_its_names():
    points = Simulator(EXAMPLE, "full").points
    assert np.bincount(points.kind).tolist() == [16, 14, 14, 0, 0, 0, 0, 50, 50, 25]
    assert points.rtu_names == [f"S{bus}" for bus in range(1, 17)]
    last = ["S16.vm", "S16.p_inj", "S16.q_inj", "S16.p_flow.25", "S16.q_flow.25"]
    assert points.name[-5:] == last
    assert points.sigma[-5:].tolist() == [0.004, 0.61, 0.53, 0.61, 0.53]
    assert "S15.status.25" in points.name


def test_exact_values_follow_from_the_true_state():
    simulator = Simulator(EXAMPLE, "full", noise=0)
    scan = simulator.scan()
    exact = dict(zip(simulator.points.name, scan.exact, strict=True))
    v = scan.vm_pu * np.exp(1j * np.radians(scan.va_deg))
    power = 100 * v[1] * np.conj((v[1] - v[0]) / (0.008 + 0.052j) + 0.041j * v[1])
    assert complex(exact["S2.p_flow.1"], exact["S2.q_flow.1"]) == pytest.approx(power)
    assert sum(exact[f"S4.p_flow.{branch}"] for branch in (4, 5, 9, 11)) == pytest.approx(
        0, abs=1e-6
    )
    assert_allclose(scan.frame.values, scan.exact, rtol=0, atol=1e-7)


def test_noise_is_as_stated_and_loads_wander_near_the_files():
    simulator = Simulator(EXAMPLE, "full", scan_s=600, noise=2)
    points, scans = simulator.points, [simulator.scan() for _ in range(300)]
    gross_errors = np.array([(scan.frame.values - scan.exact) / points.sigma for scan in scans])
    assert gross_errors[:, points.analog].std() == pytest.approx(2, rel=0.02)
    assert not gross_errors[:, ~points.analog].any()
    load = -np.array([scan.exact[points.name.index("S2.p_inj")] for scan in scans])
    assert load.mean() == pytest.approx(85, rel=0.005)
    assert load.std() == pytest.approx(0.02 * 85, rel=0.15)


def test_a_grid_near_its_limit_keeps_running():
    simulator = Simulator(load_network("case145"), scan_s=200)
    assert min(simulator.scan().vm_pu.min() for _ in range(40)) > 0.5


def test_the_seed_decides_everything_and_a_fault_touches_only_its_points():
    one, same, other = (Simulator(EXAMPLE, "full", seed) for seed in (1, 1, 2))
    same.plant("gross")
    clean, faulty = one.scan(), same.scan()
    assert_array_equal(clean.frame.values != faulty.frame.values, faulty.bad)
    assert not np.array_equal(clean.frame.values, other.scan().frame.values)


def test_frames_and_snapshots():
    simulator = Simulator(EXAMPLE, start=60, scan_s=0.5)
    points, first = simulator.points, simulator.scan()
    (branch,) = simulator.plant("switching").branches
    _, third = simulator.scan(), simulator.scan()
    switched = ~points.analog & (points.element == branch - 1)
    assert (first.frame.time, third.frame.time) == (60, 61)
    assert_array_equal(first.frame.sampled, np.where(points.analog, 60, -np.inf))
    assert_array_equal(
        third.frame.sampled, np.select([points.analog, switched], [61, 60.5], -np.inf)
    )
    snapshots = simulator.snapshots(third)
    assert {snapshot["time"] for snapshot in snapshots} == {"1970-01-01T00:01:01Z"}
    sent = [(s["rtu"], name, value) for s in snapshots for name, value in s["values"].items()]
    pairs = zip(points.name, third.frame.values, strict=True)
    assert sent == [(name.split(".")[0], name, value) for name, value in pairs]


@pytest.mark.parametrize(
    "wrong", [{"plan": "rich"}, {"seed": -1}, {"start": np.nan}, {"scan_s": 0}, {"noise": -1}]
)
def test_wrong_arguments(wrong):
    with pytest.raises(InputError, match=next(iter(wrong)).removesuffix("_s")):
        Simulator(EXAMPLE, **wrong)
