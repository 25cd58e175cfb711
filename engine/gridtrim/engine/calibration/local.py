"""Calibrate what the trusted meters do not reach, from what one substation shows by itself."""

from collections.abc import Iterator, Sequence
from contextlib import suppress

import numpy as np

from gridtrim.engine.calibration.comparative import Test, agreeing
from gridtrim.engine.calibration.curve import (
    FEWEST_FRAMES,
    FIRST_PENALTY,
    MOST_UNCERTAIN,
    Z95,
    CannotTell,
    Fitted,
    fit_curve,
)
from gridtrim.engine.calibration.regression import inliers
from gridtrim.engine.calibration.transformer import fit_transformer
from gridtrim.engine.measurements.frame import Frame
from gridtrim.engine.measurements.parts import point_nodes
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.measurements.readings import point_values
from gridtrim.engine.measurements.statuses import StatusPoints
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import process

Found = Iterator[tuple[int, Fitted]]
FEWEST_VOLTAGES = 3  # of two that differ, either may be the wrong one
FEWEST_IDLE_FRAMES = 10
_FLOWS = (Kind.P_FLOW, Kind.Q_FLOW)


def _voltages_at(network: Network, points: Points) -> Ints:
    """The file's bus of each voltage meter; -1 for other points."""
    is_meter = (points.kind == Kind.VM) & ~points.pseudo
    return np.where(is_meter, network.nodes.bus[point_nodes(network, points)], -1)


def by_comparison(
    network: Network, points: Points, readings: Floats, wanted: Mask, tolerance: float, test: Test
) -> Found:
    """The median of the voltage meters that agree is the reference for the others at their bus."""
    at = _voltages_at(network, points)
    for bus in np.unique(at[wanted & (at >= 0)]):
        own = np.flatnonzero(at == bus)
        volts = readings[:, own] * points.per_unit[own]
        volts = volts[(volts > 0.5).all(axis=1)]
        if len(own) < FEWEST_VOLTAGES or len(volts) < FEWEST_FRAMES:
            continue
        group = agreeing(volts, tolerance, test)
        for k in np.flatnonzero(wanted[own]).tolist() if group else ():
            unit, mine = points.per_unit[own[k]], volts[:, k] / points.per_unit[own[k]]
            sigma, others = points.sigma[own[k]], [j for j in group if j != k]
            spread = np.mean((points.sigma * points.per_unit)[own[others]]) / len(others) ** 0.5
            reference = np.median(volts[:, others], axis=1) / unit
            with suppress(CannotTell):
                fitted = fit_curve(mine, reference, sigma, np.full(len(mine), spread / unit))
                left = {"correction": np.zeros(3), "spread": np.zeros(3), "before": 0.0}
                yield own[k], fitted._replace(**left) if k in group else fitted  # type: ignore[arg-type]


def open_ends(network: Network, points: Points, frames: Sequence[Frame]) -> Mask:
    """(frames, terminals): those that the statuses show open, or on no bus."""
    statuses, topology, found = StatusPoints(network, points), None, []
    for frame in frames:
        topology = process(
            network, statuses.reported(point_values(points, frame)[0], frame), topology
        )
        found.append(~topology.ends.ravel())
    return np.array(found)


def by_offset(points: Points, readings: Floats, wanted: Mask, is_open: Mask) -> Found:
    """Nothing flows through an open end, so what its meter reads then is its offset."""
    for point in np.flatnonzero(wanted & np.isin(points.kind, _FLOWS)).tolist():
        own, sigma = readings[:, point], points.sigma[point]
        idle = own[is_open[:, 2 * points.element[point] + points.end[point]] & ~np.isnan(own)]
        if len(idle) < FEWEST_IDLE_FRAMES:
            continue
        idle = idle[inliers(np.ones((len(idle), 1)), idle, np.random.default_rng(0))]
        error = idle.std(ddof=1) / len(idle) ** 0.5
        shown = np.array([idle.mean() ** 2 > FIRST_PENALTY * error**2, 0, 0])
        low, high = np.nanquantile(own, [0.002, 0.998])
        sizes = abs(idle.mean()) * shown[0] / sigma, Z95 * error / sigma
        yield point, Fitted(-idle.mean() * shown, Z95 * error * shown, low, high, len(idle), *sizes)


def _four(points: Points, branch: int) -> Ints | None:
    own = np.flatnonzero(np.isin(points.kind, _FLOWS) & (points.element == branch) & ~points.pseudo)
    place = 2 * points.end[own] + (points.kind[own] == Kind.Q_FLOW)
    places, first = np.unique(place, return_index=True)
    return own[first] if len(places) == 4 else None


def by_transformer(
    network: Network, points: Points, readings: Floats, right: Mask, offsets: dict[int, Fitted]
) -> Found:
    """`readings` are corrected where a meter is `right`. The others need their offsets."""
    at, branches = _voltages_at(network, points), network.branches
    for branch in np.unique(points.element[list(offsets)]).tolist():
        ends = [
            np.flatnonzero(right & (at == bus)) for bus in network.nodes.bus[branches.nodes[branch]]
        ]
        four, has_tap = (
            _four(points, branch),
            (points.element[points.kind == Kind.TAP] == branch).any(),
        )
        if four is None or has_tap or branches.charging[branch].any() or not all(map(len, ends)):
            continue
        if not right[four].any() or any(k not in offsets for k in four[~right[four]].tolist()):
            continue
        volts = [np.median(readings[:, own] * points.per_unit[own], axis=1) for own in ends]
        power, ratio = (
            readings[:, four] * points.per_unit[four],
            volts[0] / volts[1] / branches.ratio[branch],
        )
        loaded = np.isfinite(ratio + power.sum(axis=1))
        loaded &= np.hypot(*power.T[:2]) > 10 * (points.sigma * points.per_unit)[four[0]]
        if loaded.sum() >= FEWEST_FRAMES:
            yield from _across(points, four, power[loaded], ratio[loaded], right[four], offsets)


def _across(
    points: Points,
    four: Ints,
    power: Floats,
    ratio: Floats,
    right: Mask,
    offsets: dict[int, Fitted],
) -> Found:
    unit = points.per_unit[four]
    a = np.array(
        [0.0 if ok else offsets[k].correction[0] for k, ok in zip(four, right, strict=True)]
    )
    start = np.tile([1.0, 0.0], (4, 1))
    found = fit_transformer(power, a * unit, ratio, start, np.c_[right, right])
    if (found.value[:, 1] ** 2 <= FIRST_PENALTY * found.covariance.diagonal()[1::2]).all():
        found = fit_transformer(power, a * unit, ratio, start, np.c_[right, np.ones(4, bool)])
    for k in np.flatnonzero(~right).tolist():
        own, sigma = power[found.kept, k], points.sigma[four[k]] * unit[k]
        terms, covariance = (
            np.c_[own, own**2],
            found.covariance[2 * k : 2 * k + 2, 2 * k : 2 * k + 2],
        )
        band = Z95 * np.sqrt(((terms @ covariance) * terms).sum(axis=1).mean()) / sigma
        change = found.value[k] - [1, 0]
        before = np.sqrt(np.mean((a[k] * unit[k] + terms @ change) ** 2)) / sigma
        if band < MOST_UNCERTAIN and before > 2 * band:
            scale, offset = np.array([1, unit[k]]), offsets[four[k]]
            half = np.r_[offset.spread[0], Z95 * np.sqrt(covariance.diagonal()) * scale]
            whole = np.r_[a[k], change * scale]
            yield four[k], Fitted(whole, half, offset.low, offset.high, len(own), before, band)
