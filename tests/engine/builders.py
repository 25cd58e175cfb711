"""Networks, meterings and frames that the engine's tests share."""

import csv
import tempfile
from dataclasses import fields, replace
from functools import cache
from pathlib import Path

import numpy as np
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.formats.points import read_points
from gridtrim.engine.linalg import halves, ordering
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.network import model
from gridtrim.engine.powerflow.newton import PowerFlow, bus_generation, bus_loads
from gridtrim.engine.problem.estimate import Cause, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import prepare_frame
from gridtrim.engine.simulation.simulator import Simulator
from gridtrim.schemas import points as schema
from gridtrim.schemas.estimation import EstimatorSettings

case = cache(load_network)
ENDS = ("from", "to")
COLUMNS = " ".join(schema.COLUMNS + schema.OPTIONAL_COLUMNS)


def network_of(ends, node_bus=None, switches=()):
    """Plain lines between these nodes. Node 0 generates, and every other has a load."""
    ends, links = np.array(ends), np.array(switches, np.int64).reshape(-1, 2)
    node_bus = np.arange(ends.max() + 1) if node_bus is None else np.array(node_bus)
    n, m, nodes = node_bus.max() + 1, len(ends), len(node_bus)

    def names(prefix, count):
        return [f"{prefix}{k + 1}" for k in range(count)]

    return model.Network(
        "drawn",
        100.0,
        model.Buses(
            np.arange(1, n + 1), names("B", n), np.full(n, 110.0), np.zeros(n, np.int64),
            np.arange(n) == 0, np.ones(n, bool), np.ones(n), np.zeros(n),
        ),
        model.Nodes(names("N", nodes), node_bus),
        model.Switches(names("K", len(links)), links, np.ones(len(links), bool)),
        model.Branches(
            names("L", m), ends, np.full(m, 0.1j), np.zeros((m, 2), complex),
            np.ones(m), np.zeros(m), np.ones((m, 2), bool), np.full(m, np.nan),
        ),
        model.Shunts([], np.zeros(0, np.int64), np.zeros(0, complex), np.zeros(0, bool)),
        model.Loads(names("D", nodes - 1), np.arange(1, nodes), np.full(nodes - 1, 0.2 + 0.05j)),
        model.Generators(["G1"], np.array([0]), np.array([0j]), np.ones(1), np.ones(1, bool)),
    )  # fmt: skip


def random_ends(rng, nodes, branches):
    """With parallel branches, and perhaps several islands."""
    first = rng.integers(nodes, size=branches)
    return np.stack([first, (first + rng.integers(1, nodes, branches)) % nodes], axis=1)


def with_fields(network, **tables):
    """`with_fields(network, buses={"vm_pu": ...})`"""
    changed = {name: replace(getattr(network, name), **new) for name, new in tables.items()}
    return replace(network, **changed)


def meter(kind, element, end="", **more):
    unit = {"v": "pu", "p": "MW", "q": "Mvar"}.get(kind[0], "")
    sigma = {"pu": 0.004, "": ""}.get(unit, 1.0)
    row = {"rtu": "S", "kind": kind, "element": element, "end": end, "unit": unit, "sigma": sigma}
    return row | more


def extra_metering(network, pmus, ammeters=(), across=(), groups=(), apparent=()):
    """A4, and I7from and F7from on each of its ends, for a PMU at bus 4. M7, D7, GP7 and GQ7 are an
    ammeter, an angle difference and a group at the from end of branch 7.
    """
    rows, ids = {}, network.buses.id[network.nodes.bus[network.branches.nodes]]
    for bus in pmus:
        rtu = f"PMU{bus}"
        rows[f"A{bus}"] = meter("va", bus, unit="deg", sigma=0.1, rtu=rtu)
        for branch, end in np.argwhere(ids == bus).tolist():
            at, name = (branch + 1, ENDS[end]), f"{branch + 1}{ENDS[end]}"
            rows[f"I{name}"] = meter("im", *at, unit="pu", sigma=0.005, rtu=rtu)
            rows[f"F{name}"] = meter("ia", *at, unit="deg", sigma=0.5, rtu=rtu)
    rows |= {f"M{k}": meter("im", k, "from", unit="pu", sigma=0.01) for k in ammeters}
    rows |= {f"S{k}": meter("sm", k, "to", unit="pu", sigma=0.01) for k in apparent}
    rows |= {f"D{k}": meter("va_diff", k, "from", unit="deg", sigma=0.1) for k in across}
    for k, others in dict(groups).items():
        for part in "PQ":
            rows[f"G{part}{k}"] = meter(f"{part.lower()}_group", k, "from", other_branches=others)
    return rows


def full_metering(network):
    """Points by name: V4, P4 and Q4 at bus 4; P7from, Q7to and the status S7 on branch 7."""
    rows, ids, at = {}, network.buses.id.tolist(), network.nodes.bus
    equipped = set(at[np.r_[network.loads.node, network.generators.node]].tolist())
    for bus, number in enumerate(ids):
        rows[f"V{number}"] = meter("vm", number, rtu=f"R{number}")
        for part in "PQ" * (bus in equipped):
            rows[f"{part}{number}"] = meter(f"{part.lower()}_inj", number, rtu=f"R{number}")
    for number, buses in enumerate(at[network.branches.nodes].tolist(), 1):
        rows[f"S{number}"] = meter("status", number, rtu=f"R{ids[buses[0]]}")
        for end, bus in zip(ENDS, buses, strict=True):
            for part in "PQ":
                kind = f"{part.lower()}_flow"
                rows[f"{part}{number}{end}"] = meter(kind, number, end, rtu=f"R{ids[bus]}")
    return rows


def points_of(network, rows):
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "points.csv"
        with path.open("w", newline="") as file:
            writer = csv.DictWriter(file, COLUMNS.split())
            writer.writeheader()
            writer.writerows({"point": name} | row for name, row in rows.items())
        return read_points(path, network)


class Truth:
    """A power flow. `opened` holds branch ids, or pairs of an id and an end."""

    def __init__(self, network, opened=(), more_load=None):
        self.closed, n = network.branches.closed.copy(), len(network.buses.id)
        for item in opened:
            number, end = item if isinstance(item, tuple) else (item, slice(None))
            self.closed[number - 1, end] = False
        self.load, self.ratio = bus_loads(network), network.branches.ratio
        for number, mva in (more_load or {}).items():
            self.load[network.buses.id == number] += mva / network.base_mva
        solution = PowerFlow(network, self.closed).solve(bus_generation(network) - self.load)
        self.quantities = solution.quantities
        self.va_deg = np.where(solution.live, np.degrees(solution.state[:, 0]), np.nan)
        self.vm_pu = np.where(solution.live, solution.state[:, 1], np.nan)
        self.power = self.quantities[n : 3 * n].reshape(n, 2)
        self.flows = self.quantities[3 * n :].reshape(-1, 2, 2)


class Bench:
    """A metered network, whose frames are exact unless they are given errors."""

    def __init__(self, network, rows=None):
        self.network = case(network) if isinstance(network, str) else network
        self.points = points_of(self.network, rows or full_metering(self.network))
        self.index = {name: k for k, name in enumerate(self.points.name)}
        self.truth, self.time = Truth(self.network), 1000.0

    def exact(self, truth):
        points, values = self.points, np.full(len(self.index), np.nan)
        for k, (code, at, end) in enumerate(
            zip(points.kind, points.element, points.end, strict=True)
        ):
            kind = Kind(code).name
            part = int(kind[0] == "Q")
            if kind == "VM":
                values[k] = truth.quantities[at]
            elif kind == "STATUS":
                values[k] = truth.closed[at].all() if end < 0 else truth.closed[at, end]
            elif kind == "TAP":
                values[k] = truth.ratio[at]
            elif kind == "VA":
                values[k] = np.radians(np.nan_to_num(truth.va_deg[at]))
            elif kind in ("IM", "IA", "VA_DIFF"):
                near, far = self.network.nodes.bus[self.network.branches.nodes[at, [end, 1 - end]]]
                volts = np.nan_to_num(truth.vm_pu * np.exp(1j * np.radians(truth.va_deg)), nan=1.0)
                current = np.conj(complex(*truth.flows[at, end]) / volts[near])
                phasor = current if kind[0] == "I" else volts[near] / volts[far]
                values[k] = abs(phasor) if kind == "IM" else np.angle(phasor)
            elif kind == "SM":
                values[k] = np.hypot(*truth.flows[at, end])
            elif kind[1:] == "_GROUP":
                terminals = [2 * at + end, *points.others_of(k)]
                values[k] = truth.flows.reshape(-1, 2)[terminals, part].sum()
            elif kind[1:] == "_FLOW":
                values[k] = truth.flows[at, end, part]
            elif points.analog[k]:
                load, net = (truth.load[at].real, truth.load[at].imag)[part], truth.power[at, part]
                values[k] = {"_INJ": net, "_GEN": net + load, "_LOAD": load}[kind[1:]]
        return values / points.per_unit

    def frame(self, truth=None, *, rng=None, read=None, add=None, quality=None):
        """`read` replaces readings, `add` adds to them, and `rng` draws noise."""
        points, values = self.points, self.exact(truth or self.truth)
        if rng is not None:
            values += rng.standard_normal(len(values)) * points.sigma * points.analog
        for name, value in (read or {}).items():
            values[self.index[name]] = value
        for name, error in (add or {}).items():
            values[self.index[name]] += error
        flags = np.zeros(len(values), np.int64)
        for name, flag in (quality or {}).items():
            flags[self.index[name]] = flag
        self.time += 2
        return Frame(self.time, values, flags, np.where(points.analog, self.time, -np.inf))

    def true(self, name):
        return self.exact(self.truth)[self.index[name]]

    def powers_of(self, rtu):
        points = self.points
        own = (points.rtu == points.rtu_names.index(rtu)) & points.analog & (points.kind != Kind.VM)
        return [points.name[k] for k in np.flatnonzero(own)]

    def estimator(self, **settings):
        return estimator_for(self, **settings)

    def estimate(self, frame, **settings):
        return self.estimator(**settings).step(frame)

    def prepared(self, frame=None):
        known = GridModel(self.network, self.points, EstimatorSettings())
        return prepare_frame(known, frame or self.frame(), None, None)

    def named(self, estimate, verdict=Verdict.OUTLIER):
        return {self.points.name[k] for k in np.flatnonzero(estimate.points.verdict == verdict)}

    def causes(self, estimate):
        return {n: Cause(estimate.points.cause[self.index[n]]) for n in self.named(estimate)}


def estimator_for(source, **settings):
    """For a bench or a simulator. With one worker it starts no thread, and needs no closing."""
    return Estimator(source.network, source.points, EstimatorSettings(**{"workers": 1} | settings))


def simulated(name, plan="typical", seed=0, **more):
    return Simulator(case(name), plan, seed, **more)


def codes(estimate):
    return sorted(notice.code for notice in estimate.warnings)


def warning(estimate, code):
    (notice,) = [notice for notice in estimate.warnings if notice.code == code]
    return notice


def outliers(estimate):
    return estimate.points.verdict == Verdict.OUTLIER


def assert_state(estimate, truth, vm_pu=1e-4, va_deg=5e-3):
    assert_allclose(estimate.buses.vm_pu, truth.vm_pu, rtol=0, atol=vm_pu)
    assert_allclose(estimate.buses.va_deg, truth.va_deg, rtol=0, atol=va_deg)


def assert_near(estimate, truth):
    """As near as noisy meters bring it."""
    assert_state(estimate, truth, vm_pu=0.01, va_deg=0.5)


def assert_identical(one, other):
    assert (one.status, one.warnings, one.solve) == (other.status, other.warnings, other.solve)
    for table in ("buses", "branches", "points"):
        for name in {field.name for field in fields(getattr(one, table))} - {"labels"}:
            mine, theirs = (getattr(getattr(estimate, table), name) for estimate in (one, other))
            assert_array_equal(mine, theirs, err_msg=f"{table}.{name}")


def dense(pattern, jacobian, buses):
    """A Jacobian as (rows, 2 * buses)."""
    out = np.zeros((len(pattern.quantity), buses, 2))
    np.add.at(
        out, (np.repeat(np.arange(len(out)), np.diff(pattern.start)), pattern.column), jacobian
    )
    return out.reshape(len(out), -1)


def as_if_large(patch):
    """Order and halve the factor as on a grid of tens of thousands of buses."""
    patch.setattr(ordering, "DISSECTED_FROM", 0)
    patch.setattr(halves, "HALVED_FROM", 0)
