"""Whole days, simulated: the curves are judged on another day than they were fitted on."""

from dataclasses import replace

import numpy as np
import pytest

from engine.builders import Bench, case, full_metering, meter
from gridtrim.engine.calibration import substation
from gridtrim.engine.calibration.curves import curves_of
from gridtrim.engine.calibration.fit import calibrate
from gridtrim.engine.calibration.plan import make_plan
from gridtrim.engine.calibration.reference import good_readings
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.miscalibration import Miscalibration
from gridtrim.engine.simulation.simulator import Simulator


def a_day(network, day, frames, trusted):
    simulator = Simulator(network, "full", 3, scan_s=86_400 / frames, day=day)
    errors, scans = Miscalibration(simulator.points, 3, 0.7, trusted, 0.02, day), []
    for number in range(frames):
        if day == 1 and number % 100 in (0, 10):
            simulator.plant("clean" if number % 100 else "switching")
        scans.append(errors.applied_to(simulator.scan()))
    return scans, errors


def test_errors_fall_despite_gross_errors_and_switching_and_right_meters_are_left():
    network = case("case14")
    points = Simulator(network, "full", 3).points
    plan = make_plan(network, points, np.ones(14), False, 60)
    trusted = np.isin(points.rtu_names, plan.field)[points.rtu]
    frames = [scan.frame for scan in a_day(network, 1, 1200, trusted)[0]]
    found = calibrate(network, points, frames, trusted)
    rows = [points.name.index(curve.point) for curve in found.curves]
    curves, (scans, errors) = curves_of(points, found.curves, rows), a_day(network, 2, 24, trusted)
    exact = np.array([scan.exact for scan in scans])
    before = errors.error(exact)[:, curves.rows]
    after = before + curves.correction(exact[:, curves.rows] + before)
    size = [np.linalg.norm(error / points.sigma[curves.rows]) for error in (before, after)]
    assert size[0] > 5 * size[1] and errors.is_off[curves.rows].all()
    assert len(curves.rows) > 0.8 * errors.is_off.sum()
    assert len(found.curves) + len(found.refused) == (points.analog & ~trusted).sum()
    assert [k.before for k in found.curves] == sorted(
        (k.before for k in found.curves), reverse=True
    )


def test_with_nothing_trusted_a_substation_still_compares_its_voltages():
    network, rng = case("case14"), np.random.default_rng(0)
    bench = Bench(network, full_metering(network) | {name: meter("vm", 4) for name in "abc"})
    points, frames = bench.points, [bench.frame(rng=rng) for _ in range(200)]
    for frame in frames:
        frame.values[points.name.index("c")] *= 1.03
    found = calibrate(network, points, frames, np.zeros(len(points.name), bool))
    [off] = [curve for curve in found.curves if curve.intervals]
    assert (off.point, off.method, len(found.curves)) == ("c", "comparative", 4)
    assert off.a + off.b * 1.03 == pytest.approx(1, abs=0.002)
    assert all("no reference" in refusal.reason for refusal in found.refused)


def test_an_outage_gives_offsets_and_a_transformer_then_carries_the_gains_across():
    network, branch, frames = case("case14"), 7, []
    simulator = Simulator(network, "full", scan_s=86.4, day=1, noise=0.1)
    points = replace(simulator.points, sigma=simulator.points.sigma / 10)
    own = (points.element == branch) & (points.end >= 0)
    flows = own & np.isin(points.kind, (Kind.P_FLOW, Kind.Q_FLOW))
    statuses = (points.kind == Kind.STATUS) & (points.element == branch)
    far = flows & (points.end == 1)
    for number in range(1000):
        scan = simulator.scan()
        values = scan.frame.values
        if number < 60:
            values[flows] -= scan.exact[flows]
            values[statuses] = 0
        values[far] = values[far] * np.where(points.kind == Kind.P_FLOW, 1.04, 1)[far] + 1.5
        frames.append(scan.frame)
    volts = (points.kind == Kind.VM) & np.isin(points.element, network.branches.nodes[branch])
    readings, right = good_readings(points, frames), volts | flows & ~far
    offsets = dict(
        substation.by_offset(points, readings, far, substation.open_ends(network, points, frames))
    )
    assert [fit.correction[0] for fit in offsets.values()] == pytest.approx([-1.5] * 2, abs=0.05)
    [row] = np.flatnonzero(far & (points.kind == Kind.P_FLOW))
    fit = dict(substation.by_transformer(network, points, readings, right, offsets))[row]
    shown = readings[-1, row]
    corrected = shown + np.polyval(fit.correction[::-1], shown)
    assert corrected == pytest.approx((shown - 1.5) / 1.04, rel=0.005)
