"""The simulated SCADA feed has the traits that its page lists."""

from itertools import pairwise

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.simulation.simulator import FAULTS, Simulator
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.errors import InputError

NETWORK = load_network("case_ieee30")


def run(frames, **arguments):
    simulator = Simulator(NETWORK, "full", feed="scada", **arguments)
    return simulator.points, [simulator.scan() for _ in range(frames)]


def meters(points):
    return points.analog & (points.kind != Kind.TAP)


@pytest.mark.parametrize("noise", [1.0, 0.3])
def test_most_of_an_error_is_steady(noise):
    points, scans = run(200, noise=noise)
    errors = [np.where(s.sent, s.frame.values - s.exact, np.nan) / points.sigma for s in scans]
    errors = np.array(errors)[:, meters(points)] / noise
    assert np.nanmean(errors, axis=0).std() == pytest.approx(0.95, abs=0.15)
    assert np.nanstd(errors, axis=0).mean() == pytest.approx(0.35, abs=0.1)


def test_the_real_reactances_are_a_few_per_cent_off():
    points, [scan] = run(1)
    branches, voltage = NETWORK.branches, scan.vm_pu * np.exp(1j * np.radians(scan.va_deg))
    flow = np.zeros(len(branches.name), complex)
    for kind, part in ((Kind.P_FLOW, 1), (Kind.Q_FLOW, 1j)):
        rows = (points.kind == kind) & (points.end == 0)
        flow[points.element[rows]] += part * scan.exact[rows] / NETWORK.base_mva
    plain = (branches.ratio == 1) & (branches.charging[:, 0] == 0)
    near, far = voltage[branches.nodes[plain]].T
    real = (near - far) / (flow[plain] / near).conj()
    assert 0.015 < np.std(real.imag / branches.impedance.imag[plain]) < 0.05


def test_stations_keep_their_periods_deadbands_and_integrity_scans():
    points, scans = run(70)
    assert set(points.scan_s) == {2, 4, 10}
    assert scans[0].sent.all()
    assert 0.02 < np.mean([scan.sent[meters(points)].mean() for scan in scans[1:]]) < 0.3
    for before, scan in pairwise(scans):
        frame, step = scan.frame, abs(scan.frame.values - before.frame.values)
        assert (frame.time - frame.polled[points.rtu] < points.scan_s).all()
        assert (frame.time - frame.sampled[points.analog] < 60).all()
        is_integrity = np.bincount(points.rtu, ~scan.sent) == 0
        assert (step > points.deadband)[scan.sent & ~is_integrity[points.rtu]].all()
        assert not step[~scan.sent].any()


def test_taps_step_and_say_so_at_once():
    points, scans = run(160)
    taps = points.kind == Kind.TAP
    ratios = np.array([scan.frame.values[taps] for scan in scans])
    assert_allclose(ratios, [scan.exact[taps] for scan in scans])
    assert_allclose(ratios[0], NETWORK.branches.ratio[points.element[taps]])
    steps = abs(np.diff(ratios, axis=0))
    assert_allclose(steps[steps > 0], [0.00625] * 2)


def test_chronic_meters_are_bad_throughout():
    points, scans = run(8, chronic=0.02)
    assert scans[0].bad.sum() == round(0.02 * meters(points).sum())
    for scan in scans:
        assert_array_equal(scan.bad, abs(scan.frame.values - scan.exact) > 8 * points.sigma)


def test_every_fault_shows_once_its_stations_are_polled():
    simulator = Simulator(expand(NETWORK), "full", feed="scada")
    points = simulator.points
    for name in FAULTS:
        planted = np.isin(points.name, simulator.plant(name).points)
        first, *_, last = (simulator.scan() for _ in range(12))
        assert_array_equal(first.bad[~points.analog], planted[~points.analog])
        assert last.bad.any() == planted.any()
        assert not (last.bad & ~planted).any()
        assert (last.frame.values != last.exact.round(7))[last.bad].all()


@pytest.mark.parametrize("arguments", [{"feed": "real"}, {"chronic": 2}])
def test_wrong_arguments(arguments):
    with pytest.raises(InputError, match="; use "):
        Simulator(NETWORK, **arguments)
