"""Calibrate meters that the trusted ones do not reach, from their own substation's readings."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from gridtrim.engine.calibration import curve
from gridtrim.engine.calibration.comparative import VoltageTest, agreeing_meters
from gridtrim.engine.calibration.curve import Z95, CurveFit, CurveRefused, fit_curve
from gridtrim.engine.calibration.regression import inliers
from gridtrim.engine.calibration.transformer import fit_transformer
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.parts import point_nodes
from gridtrim.engine.measurements.points import TAPS, Kind, Points
from gridtrim.engine.measurements.readings import point_values
from gridtrim.engine.measurements.statuses import StatusPoints
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import process

PointFits = Iterator[tuple[int, CurveFit]]
MIN_VOLTAGE_METERS = 3  # if two meters differ, either may be the wrong one
MIN_OPEN_FRAMES = 10
_FLOWS = (Kind.P_FLOW, Kind.Q_FLOW)


def _voltage_meter_buses(network: Network, points: Points) -> Ints:
    """The file's bus of each voltage meter; -1 for other points."""
    is_meter = (points.kind == Kind.VM) & ~points.pseudo
    return np.where(is_meter, network.nodes.bus[point_nodes(network, points)], -1)


def by_comparison(
    network: Network,
    points: Points,
    readings: Floats,
    wanted: Mask,
    tolerance: float,
    test: VoltageTest,
) -> PointFits:
    """Calibrate a bus's voltage meters against the median of those among them that agree."""
    at = _voltage_meter_buses(network, points)
    for bus in np.unique(at[wanted & (at >= 0)]):
        own = np.flatnonzero(at == bus)
        volts = readings[:, own] * points.per_unit[own]
        volts = volts[(volts > 0.5).all(axis=1)]
        if len(own) < MIN_VOLTAGE_METERS or len(volts) < curve.MIN_FRAMES:
            continue
        group = agreeing_meters(volts, tolerance, test)
        for k in np.flatnonzero(wanted[own]).tolist() if group else ():
            unit, own_volts = points.per_unit[own[k]], volts[:, k] / points.per_unit[own[k]]
            sigma, others = points.sigma[own[k]], [j for j in group if j != k]
            spread = np.mean((points.sigma * points.per_unit)[own[others]]) / len(others) ** 0.5
            reference = np.median(volts[:, others], axis=1) / unit
            with suppress(CurveRefused):
                fitted = fit_curve(own_volts, reference, sigma, np.full(len(volts), spread / unit))
                no_correction = {"correction": np.zeros(3), "spread": np.zeros(3), "before": 0.0}
                yield own[k], fitted._replace(**no_correction) if k in group else fitted  # type: ignore[arg-type]


def open_ends(network: Network, points: Points, frames: Sequence[Frame]) -> Mask:
    """(frames, terminals): whether the statuses show the terminal open or disconnected."""
    statuses, topology, found = StatusPoints(network, points), None, []
    for frame in frames:
        reported = statuses.reported(point_values(points, frame)[0], frame)
        topology = process(network, reported, topology)
        found.append(~topology.ends.ravel())
    return np.array(found)


def by_offset(points: Points, readings: Floats, wanted: Mask, is_open: Mask) -> PointFits:
    """Nothing flows through an open end, so what its meter reads then is its offset."""
    for point in np.flatnonzero(wanted & np.isin(points.kind, _FLOWS)).tolist():
        own, sigma = readings[:, point], points.sigma[point]
        zeros = own[is_open[:, 2 * points.element[point] + points.end[point]] & ~np.isnan(own)]
        if len(zeros) < MIN_OPEN_FRAMES:
            continue
        zeros = zeros[inliers(np.ones((len(zeros), 1)), zeros, np.random.default_rng(0))]
        error = zeros.std(ddof=1) / len(zeros) ** 0.5
        significant = np.array([zeros.mean() ** 2 > curve.FIRST_PENALTY * error**2, 0, 0])
        low, high = np.nanquantile(own, [0.002, 0.998])
        sizes = abs(zeros.mean()) * significant[0] / sigma, Z95 * error / sigma
        terms = -zeros.mean() * significant, Z95 * error * significant
        yield point, CurveFit(*terms, low, high, len(zeros), *sizes)


def _flow_meters(points: Points, branch: int) -> Ints | None:
    """The P and Q points of the branch's from end and to end, or None if any is missing."""
    own = np.flatnonzero(np.isin(points.kind, _FLOWS) & (points.element == branch) & ~points.pseudo)
    place = 2 * points.end[own] + (points.kind[own] == Kind.Q_FLOW)
    places, first = np.unique(place, return_index=True)
    return own[first] if len(places) == 4 else None


def by_transformer(
    network: Network, points: Points, readings: Floats, accurate: Mask, offsets: dict[int, CurveFit]
) -> PointFits:
    """Carry a known gain across a transformer to its other flow meters.

    The `accurate` meters have corrected `readings`. Each of the others needs its entry in
    `offsets`.
    """
    at, branches = _voltage_meter_buses(network, points), network.branches
    for branch in np.unique(points.element[list(offsets)]).tolist():
        buses = network.nodes.bus[branches.nodes[branch]]
        ends = [np.flatnonzero(accurate & (at == bus)) for bus in buses]
        flows = _flow_meters(points, branch)
        has_tap = (points.element[np.isin(points.kind, TAPS)] == branch).any()
        if flows is None or has_tap or branches.charging[branch].any() or not all(map(len, ends)):
            continue
        known = accurate[flows]
        if not known.any() or any(k not in offsets for k in flows[~known].tolist()):
            continue
        volts = [np.median(readings[:, own] * points.per_unit[own], axis=1) for own in ends]
        power = readings[:, flows] * points.per_unit[flows]
        ratio = volts[0] / volts[1] / branches.ratio[branch]
        loaded = np.isfinite(ratio + power.sum(axis=1))
        loaded &= np.hypot(*power.T[:2]) > 10 * (points.sigma * points.per_unit)[flows[0]]
        if loaded.sum() >= curve.MIN_FRAMES:
            yield from _transformer_fits(
                points, flows, power[loaded], ratio[loaded], known, offsets
            )


def _transformer_fits(
    points: Points,
    flows: Ints,
    power: Floats,
    ratio: Floats,
    accurate: Mask,
    offsets: dict[int, CurveFit],
) -> PointFits:
    unit = points.per_unit[flows]
    a = np.zeros(4)
    a[~accurate] = [offsets[k].correction[0] for k in flows[~accurate]]
    start = np.tile([1.0, 0.0], (4, 1))
    found = fit_transformer(power, a * unit, ratio, start, np.c_[accurate, accurate])
    if (found.value[:, 1] ** 2 <= curve.FIRST_PENALTY * found.covariance.diagonal()[1::2]).all():
        found = fit_transformer(power, a * unit, ratio, start, np.c_[accurate, np.ones(4, bool)])
    for k in np.flatnonzero(~accurate).tolist():
        own, sigma = power[found.kept, k], points.sigma[flows[k]] * unit[k]
        terms = np.c_[own, own**2]
        covariance = found.covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2]
        band = Z95 * np.sqrt(((terms @ covariance) * terms).sum(axis=1).mean()) / sigma
        change = found.value[k] - [1, 0]
        before = np.sqrt(np.mean((a[k] * unit[k] + terms @ change) ** 2)) / sigma
        if band < curve.MAX_UNCERTAINTY and before > 2 * band:
            scale, offset = np.array([1, unit[k]]), offsets[flows[k]]
            half = np.r_[offset.spread[0], Z95 * np.sqrt(covariance.diagonal()) * scale]
            whole = np.r_[a[k], change * scale]
            yield flows[k], CurveFit(whole, half, offset.low, offset.high, len(own), before, band)
