"""Faults of meters and RTUs. Each function yields the places where its fault could be planted."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.simulation.scene import Fault, Scene
from gridtrim.engine.topology.graph import first_of_each, shortest_cycle

# Few enough that an ordinary metering plan outvotes them.
SCATTERED_METERS = 3
LEVERAGE_METERS = 2
HEAVY_SHARE = 0.1
# The flows in this top share, by admittance over sigma, pull hardest on a least squares fit.
LEVERAGE_SHARE = 0.1
# A current transformer on the wrong tap, in the ratios that such taps have.
WRONG_RATIOS = (0.5, 1.5, 2.0)
KILO = 1000.0
# Too slow to show as a jump between scans, and past 4 sigma by the ninth.
DRIFT_SIGMAS_PER_SCAN = 0.5
# A frozen RTU is wrong only once the grid moves, so the load at its bus falls to this share.
FROZEN_LOAD_GAIN = 0.4
# One wrong meter could explain a fault of an RTU that has fewer large readings than this.
RTU_LOADED_METERS = 2
# Each costs a search of the whole graph; the shortest of this many is a triangle in most grids.
CYCLES_TRIED = 20


def _listed(scene: Scene, points: Ints) -> str:
    return ", ".join(scene.points.name[point] for point in points.tolist())


def scattered(scene: Scene, count: int) -> Fault:
    """Gross errors on so many meters at different RTUs, or on one at every RTU."""
    wrong = first_of_each(scene.points.rtu, scene.shuffled(scene.analog))
    wrong = np.sort(scene.rng.permutation(wrong)[:count])
    return Fault(f"Gross errors on {_listed(scene, wrong)}", wrong, bias=scene.errors(wrong))


def gross(scene: Scene) -> Iterator[Fault]:
    if scene.analog.any():
        yield scattered(scene, SCATTERED_METERS)


def heavy(scene: Scene) -> Iterator[Fault]:
    meters = scene.shuffled(scene.analog)
    if count := round(HEAVY_SHARE * len(meters)):
        wrong = np.sort(meters[:count])
        words = f"Gross errors on {count} of the {len(meters)} meters"
        yield Fault(words, wrong, bias=scene.errors(wrong))


def leverage(scene: Scene) -> Iterator[Fault]:
    points = scene.points
    flows = np.flatnonzero(scene.flow & (points.kind == Kind.P_FLOW))
    flows = flows[scene.carrying[points.element[flows]]]
    slack = np.abs(scene.network.branches.impedance[points.element[flows]]) * points.sigma[flows]
    top = flows[np.argsort(slack)[: max(LEVERAGE_METERS, int(LEVERAGE_SHARE * len(flows)))]]
    if len(top):
        one_per_branch = first_of_each(points.element, scene.rng.permutation(top))
        wrong = np.sort(scene.rng.permutation(one_per_branch)[:LEVERAGE_METERS])
        words = f"Gross errors on {_listed(scene, wrong)}, flows of very short branches"
        yield Fault(words, wrong, bias=scene.errors(wrong))


def conforming(scene: Scene) -> Iterator[Fault]:
    """A flow and its bus's injection are off by the same amount, so the bus still balances."""
    points = scene.points
    injections = np.flatnonzero(np.isin(points.kind, (Kind.P_INJ, Kind.P_GEN, Kind.P_LOAD)))
    paired = scene.flow & (points.kind == Kind.P_FLOW) & np.isin(scene.site, scene.site[injections])
    flows = np.flatnonzero(paired)
    # On a cycle, the other branches can tell the truth.
    flows = flows[scene.spare_branches(paired)[points.element[flows]]]
    for flow in scene.rng.permutation(flows).tolist():
        bus = int(scene.site[flow])
        wrong = np.append(injections[scene.site[injections] == bus][:1], flow)
        error = scene.errors(wrong)[np.argmax(points.sigma[wrong])]
        bias = np.where(points.kind[wrong] == Kind.P_LOAD, -error, error)
        words = f"{_listed(scene, wrong)} are both off by {error:+.3g} MW"
        yield Fault(f"{words}, so {scene.bus_name(bus)} still balances", wrong, bias=bias)


def _rtus(scene: Scene, meters: Mask, buses: Mask) -> Iterator[tuple[int, str, Ints]]:
    """Each of these buses whose RTU has large readings, its RTU's name, and its `meters`."""
    busy = np.bincount(scene.site[scene.loaded], minlength=len(buses)) >= RTU_LOADED_METERS
    for bus in scene.shuffled(busy & buses).tolist():
        rtu = scene.points.rtu[np.argmax(scene.site == bus)]
        wrong = np.flatnonzero(meters & (scene.points.rtu == rtu))
        yield bus, f"RTU {scene.points.rtu_names[rtu]}", wrong


def rtu_zero(scene: Scene) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(scene, scene.analog, scene.live):
        yield Fault(f"{rtu} reads zero on all its {len(wrong)} meters", wrong, gain=0.0)


def rtu_reversed(scene: Scene) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(scene, scene.power, scene.live):
        yield Fault(f"{rtu} reverses all its {len(wrong)} power readings", wrong, gain=-1.0)


def rtu_scaled(scene: Scene) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(scene, scene.power, scene.live):
        gain = float(scene.rng.choice(WRONG_RATIOS))
        yield Fault(f"{rtu} scales all its {len(wrong)} power readings by {gain:g}", wrong, gain)


def rtu_frozen(scene: Scene) -> Iterator[Fault]:
    for bus, rtu, wrong in _rtus(scene, scene.analog, scene.large_loads):
        words = (
            f"{rtu} repeats its last readings while its load falls by {1 - FROZEN_LOAD_GAIN:.0%}"
        )
        yield Fault(words, wrong, 0.0, scene.readings[wrong], load_gain={bus: FROZEN_LOAD_GAIN})


def reversed_meter(scene: Scene) -> Iterator[Fault]:
    for wrong in scene.shuffled(scene.loaded)[:, None]:
        yield Fault(f"{_listed(scene, wrong)} has its sign reversed", wrong, gain=-1.0)


def wrong_unit(scene: Scene) -> Iterator[Fault]:
    for wrong in scene.shuffled(scene.loaded)[:, None]:
        unit = scene.points.unit[wrong[0]]
        yield Fault(f"{_listed(scene, wrong)} sends k{unit[1:]} in place of {unit}", wrong, KILO)


def drift(scene: Scene) -> Iterator[Fault]:
    for wrong in scene.shuffled(scene.power)[:, None]:
        rate = DRIFT_SIGMAS_PER_SCAN * scene.points.sigma[wrong] * scene.rng.choice((-1, 1))
        words = f"drifts by {rate[0]:+.3g} {scene.points.unit[wrong[0]]} in every scan"
        yield Fault(f"{_listed(scene, wrong)} {words}", wrong, drift=rate)


def overwhelm(scene: Scene) -> Iterator[Fault]:
    ends, points = scene.ends, scene.points
    buses, carrying = len(scene.live), ends[scene.carrying]
    chords = ends[scene.shuffled(scene.spare_branches(scene.flow))].tolist()
    cycles = filter(None, (shortest_cycle(buses, carrying, *chord) for chord in chords))
    for cycle in sorted(islice(cycles, CYCLES_TRIED), key=len):
        touching = np.isin(ends, cycle).any(axis=1)
        flows = scene.flow & np.isin(points.element, np.flatnonzero(touching))
        injections = scene.power & ~scene.flow & np.isin(scene.site, ends[touching])
        wrong = np.flatnonzero(flows | injections)
        numbers = ", ".join(map(str, scene.network.buses.id[cycle].tolist()))
        words = f"Gross errors on all {len(wrong)} power meters on and around buses {numbers}"
        yield Fault(words, wrong, bias=scene.errors(wrong))
