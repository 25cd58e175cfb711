"""Faults of meters and RTUs. Each function yields its fault at every possible place."""

from collections.abc import Iterator
from itertools import islice

import numpy as np

from gridtrim.engine.measurements.points import Kind
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.engine.simulation.faults.fault import BaseCase, Fault
from gridtrim.engine.topology.graph import first_of_each, shortest_cycle

# Few enough that the other meters of an ordinary plan identify them.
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


def _listed(base: BaseCase, points: Ints) -> str:
    return ", ".join(base.points.name[point] for point in points.tolist())


def scattered_errors(base: BaseCase, count: int) -> Fault:
    """Gross errors on so many meters at different RTUs, or on one at every RTU."""
    wrong = first_of_each(base.points.rtu, base.shuffled(base.analog))
    wrong = np.sort(base.rng.permutation(wrong)[:count])
    return Fault(f"Gross errors on {_listed(base, wrong)}", wrong, bias=base.gross_errors(wrong))


def gross(base: BaseCase) -> Iterator[Fault]:
    if base.analog.any():
        yield scattered_errors(base, SCATTERED_METERS)


def heavy(base: BaseCase) -> Iterator[Fault]:
    meters = base.shuffled(base.analog)
    if count := round(HEAVY_SHARE * len(meters)):
        wrong = np.sort(meters[:count])
        description = f"Gross errors on {count} of the {len(meters)} meters"
        yield Fault(description, wrong, bias=base.gross_errors(wrong))


def leverage(base: BaseCase) -> Iterator[Fault]:
    points = base.points
    flows = np.flatnonzero(base.flow & (points.kind == Kind.P_FLOW))
    flows = flows[base.carrying[points.element[flows]]]
    impedance = np.abs(base.network.branches.impedance[points.element[flows]])
    count = max(LEVERAGE_METERS, int(LEVERAGE_SHARE * len(flows)))
    top = flows[np.argsort(impedance * points.sigma[flows])[:count]]
    if len(top):
        one_per_branch = first_of_each(points.element, base.rng.permutation(top))
        wrong = np.sort(base.rng.permutation(one_per_branch)[:LEVERAGE_METERS])
        description = f"Gross errors on {_listed(base, wrong)}, flows of very short branches"
        yield Fault(description, wrong, bias=base.gross_errors(wrong))


def conforming(base: BaseCase) -> Iterator[Fault]:
    """A flow and its bus's injection are off by the same amount, so the bus still balances."""
    points = base.points
    injections = np.flatnonzero(np.isin(points.kind, (Kind.P_INJ, Kind.P_GEN, Kind.P_LOAD)))
    paired = base.flow & (points.kind == Kind.P_FLOW) & np.isin(base.site, base.site[injections])
    flows = np.flatnonzero(paired)
    # On a cycle, the other branches' meters can reveal the error.
    flows = flows[base.redundant_branches(paired)[points.element[flows]]]
    for flow in base.rng.permutation(flows).tolist():
        bus = int(base.site[flow])
        wrong = np.append(injections[base.site[injections] == bus][:1], flow)
        error = base.gross_errors(wrong)[np.argmax(points.sigma[wrong])]
        bias = np.where(points.kind[wrong] == Kind.P_LOAD, -error, error)
        description = f"{_listed(base, wrong)} are both off by {error:+.3g} MW"
        yield Fault(f"{description}, so {base.bus_name(bus)} still balances", wrong, bias=bias)


def _rtus(base: BaseCase, meters: Mask, buses: Mask) -> Iterator[tuple[int, str, Ints]]:
    """The bus, label and `meters` of each RTU at these buses that has large readings."""
    loaded_rtu = np.bincount(base.site[base.loaded], minlength=len(buses)) >= RTU_LOADED_METERS
    for bus in base.shuffled(loaded_rtu & buses).tolist():
        rtu = base.points.rtu[np.argmax(base.site == bus)]
        wrong = np.flatnonzero(meters & (base.points.rtu == rtu))
        yield bus, f"RTU {base.points.rtu_names[rtu]}", wrong


def rtu_zero(base: BaseCase) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(base, base.analog, base.live):
        yield Fault(f"{rtu} reads zero on all its {len(wrong)} meters", wrong, gain=0.0)


def rtu_reversed(base: BaseCase) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(base, base.power, base.live):
        yield Fault(f"{rtu} reverses all its {len(wrong)} power readings", wrong, gain=-1.0)


def rtu_scaled(base: BaseCase) -> Iterator[Fault]:
    for _, rtu, wrong in _rtus(base, base.power, base.live):
        gain = float(base.rng.choice(WRONG_RATIOS))
        yield Fault(f"{rtu} scales all its {len(wrong)} power readings by {gain:g}", wrong, gain)


def rtu_frozen(base: BaseCase) -> Iterator[Fault]:
    for bus, rtu, wrong in _rtus(base, base.analog, base.large_loads):
        text = f"{rtu} repeats its last readings while its load falls by {1 - FROZEN_LOAD_GAIN:.0%}"
        yield Fault(text, wrong, 0.0, base.readings[wrong], load_gain={bus: FROZEN_LOAD_GAIN})


def reversed_meter(base: BaseCase) -> Iterator[Fault]:
    for wrong in base.shuffled(base.loaded)[:, None]:
        yield Fault(f"{_listed(base, wrong)} has its sign reversed", wrong, gain=-1.0)


def wrong_unit(base: BaseCase) -> Iterator[Fault]:
    for wrong in base.shuffled(base.loaded)[:, None]:
        unit = base.points.unit[wrong[0]]
        yield Fault(f"{_listed(base, wrong)} sends k{unit[1:]} in place of {unit}", wrong, KILO)


def drift(base: BaseCase) -> Iterator[Fault]:
    for wrong in base.shuffled(base.power)[:, None]:
        rate = DRIFT_SIGMAS_PER_SCAN * base.points.sigma[wrong] * base.rng.choice((-1, 1))
        description = f"drifts by {rate[0]:+.3g} {base.points.unit[wrong[0]]} in every scan"
        yield Fault(f"{_listed(base, wrong)} {description}", wrong, drift=rate)


def overwhelm(base: BaseCase) -> Iterator[Fault]:
    ends, points = base.ends, base.points
    buses, carrying = len(base.live), ends[base.carrying]
    chords = ends[base.shuffled(base.redundant_branches(base.flow))].tolist()
    cycles = filter(None, (shortest_cycle(buses, carrying, *chord) for chord in chords))
    for cycle in sorted(islice(cycles, CYCLES_TRIED), key=len):
        touching = np.isin(ends, cycle).any(axis=1)
        flows = base.flow & np.isin(points.element, np.flatnonzero(touching))
        injections = base.power & ~base.flow & np.isin(base.site, ends[touching])
        wrong = np.flatnonzero(flows | injections)
        numbers = ", ".join(map(str, base.network.buses.id[cycle].tolist()))
        description = f"Gross errors on all {len(wrong)} power meters on and around buses {numbers}"
        yield Fault(description, wrong, bias=base.gross_errors(wrong))
