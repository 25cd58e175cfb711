"""The network as nodes, switches and equipment, in per unit and radians.

The buses that are estimated are derived from nodes and switch statuses. A bus-branch file is the
simple case: one node in each bus, and no switches.
"""

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask

STAR_SUFFIX = "-star"  # after a three-winding transformer's name, that of its star point


# The model's hash leaves out these columns, so that released hashes stay.
_UNHASHED = {"hashed": False}


def _empty(*shape: int) -> Callable[[], Floats]:
    return lambda: np.zeros((0, *shape))


@dataclass(frozen=True)
class Buses:
    """The buses as the file numbers them."""

    id: Ints
    name: list[str]
    base_kv: Floats  # NaN where the file gives none
    area: Ints  # 0 where the file gives none
    reference: Mask
    in_service: Mask
    vm_pu: Floats  # of some other hour: a starting guess
    va_rad: Floats
    substation: list[str] = field(default_factory=list)  # of each bus, or empty: the file has none
    voltage_level: list[str] = field(default_factory=list)
    # the least and most in normal operation, NaN for no limit
    vm_range: Floats = field(default_factory=_empty(2), metadata=_UNHASHED)


@dataclass(frozen=True)
class TapChanger:
    """A branch's parameters at each position, with any other tap changer where the file has it."""

    branch: int
    is_shifter: bool  # it is there to shift the phase, and not to change the ratio
    first_position: int
    ratio: Floats
    shift_rad: Floats
    impedance: Complexes


@dataclass(frozen=True)
class ShuntSteps:
    """A switched shunt's susceptance at each step."""

    shunt: int
    first_step: int
    susceptance: Floats


@dataclass(frozen=True)
class Nodes:
    """Connection points. When a bus splits, the part with its lowest node keeps its id."""

    name: list[str]
    bus: Ints  # row in `Buses`; every bus has a node


@dataclass(frozen=True)
class Switches:
    """Breakers and disconnectors, with no impedance."""

    name: list[str] = field(default_factory=list)
    nodes: Ints = field(default_factory=lambda: np.zeros((0, 2), np.int64))
    closed: Mask = field(default_factory=lambda: np.zeros(0, bool))
    is_breaker: Mask = field(default_factory=lambda: np.zeros(0, bool))


@dataclass(frozen=True)
class Branches:
    """Pi sections behind an ideal transformer at the from end. Columns are (from, to)."""

    name: list[str]
    nodes: Ints  # (branches, 2)
    impedance: Complexes  # never zero
    charging: Complexes  # (branches, 2): the shunt admittance at each end of the pi section
    ratio: Floats
    shift_rad: Floats
    closed: Mask  # (branches, 2)
    rating_pu: Floats  # NaN where the file gives none
    # (branches, 3): a tap changer's least value, greatest and step, or NaN. Empty if none has any.
    ratio_range: Floats = field(default_factory=_empty(), metadata=_UNHASHED)
    shift_range: Floats = field(default_factory=_empty(), metadata=_UNHASHED)
    # the short-term rating, or NaN
    emergency_pu: Floats = field(default_factory=_empty(), metadata=_UNHASHED)
    tap_changers: tuple[TapChanger, ...] = field(default=(), metadata=_UNHASHED)
    # The rows of those that only carry the flow of a metered switch: see `switch_flows`.
    switch_links: tuple[int, ...] = field(default=(), metadata={"hashed": "if any"})


@dataclass(frozen=True)
class Shunts:
    """Capacitors and reactors."""

    name: list[str]
    node: Ints
    admittance: Complexes
    closed: Mask
    # (shunts, 3): a switched one's least susceptance, greatest and step, or NaN; or empty
    b_range: Floats = field(default_factory=_empty(), metadata=_UNHASHED)
    steps: tuple[ShuntSteps, ...] = field(default=(), metadata=_UNHASHED)


@dataclass(frozen=True)
class Loads:
    """The loads that the file lists."""

    name: list[str]
    node: Ints
    power: Complexes  # consumed, at some other hour


@dataclass(frozen=True)
class Generators:
    """The generators that the file lists, running or not."""

    name: list[str]
    node: Ints
    power: Complexes  # produced, at some other hour
    vm_pu: Floats  # the voltage that it holds; NaN if it holds none
    in_service: Mask
    # (generators, 2): the least and most reactive power, NaN for no limit; or empty
    q_range: Floats = field(default_factory=_empty(2), metadata=_UNHASHED)
    # the same of active power
    p_range: Floats = field(default_factory=_empty(2), metadata=_UNHASHED)

    @property
    def q_limits(self) -> Floats:
        """(least or most, generators), infinite where there is none."""
        given = self.q_range.T if len(self.q_range) else np.full((2, len(self.node)), np.nan)
        return np.where(np.isnan(given), [[-np.inf], [np.inf]], given)


def limit_range(least: Floats, most: Floats) -> Floats:
    """Files say "no limit" with infinities, with two zeros, and with limits the wrong way round."""
    given, is_blank = np.c_[least, most], (least > most) | ((least == 0) & (most == 0))
    return np.where(np.isfinite(given) & ~is_blank[:, None], given, np.nan)


@dataclass(frozen=True)
class Locations:
    """The substations whose place the file gives, in degrees of WGS 84."""

    substation: list[str] = field(default_factory=list)
    latitude: Floats = field(default_factory=lambda: np.zeros(0))
    longitude: Floats = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True)
class StoredState:
    """The solution that a file holds. Powers are (P, Q) in per unit, and NaN where it has none."""

    voltage: Complexes  # of each node
    injection: Floats  # (nodes, 2)
    flow: Floats  # (branches, end, 2)


@dataclass(frozen=True)
class Origin:
    """What the reader knows of the file, beyond the grid in it."""

    records: dict[str, int] = field(default_factory=dict)  # how many of each kind were imported
    unneeded: dict[str, int] = field(default_factory=dict)  # the same, of no electrical meaning
    state: StoredState | None = None
    has_bus_numbers: bool = True  # else the ids are counted, and change with the file


@dataclass(frozen=True)
class Network:
    """A whole grid, as its file describes it."""

    name: str
    base_mva: float
    buses: Buses
    nodes: Nodes
    switches: Switches
    branches: Branches
    shunts: Shunts
    loads: Loads
    generators: Generators
    notes: tuple[str, ...] = ()  # what the reader approximated, for the user
    locations: Locations = field(default_factory=Locations)
    origin: Origin = field(default_factory=Origin, metadata=_UNHASHED)

    @property
    def is_transformer(self) -> Mask:
        """Of each branch: it has a ratio, a shift or a tap changer, or joins two voltages."""
        branches = self.branches
        base_kv = np.nan_to_num(self.buses.base_kv)[self.nodes.bus[branches.nodes]]
        found = (branches.ratio != 1) | (branches.shift_rad != 0) | (base_kv[:, 0] != base_kv[:, 1])
        for given in (branches.ratio_range, branches.shift_range):
            if len(given):
                found |= ~np.isnan(given[:, 0])
        return np.asarray(found)

    @property
    def is_star_point(self) -> Mask:
        """Of each bus: it is inside a three-winding transformer, whose windings alone meet there.

        The readers name such a bus. A MATPOWER file does not, so there three transformers tell.
        """
        ends, n = self.nodes.bus[self.branches.nodes], len(self.buses.id)
        found = np.bincount(ends.ravel(), minlength=n) == 3
        found &= np.bincount(self.nodes.bus, minlength=n) == 1
        windings = np.bincount(ends[self.is_transformer].ravel(), minlength=n)
        for bus in np.flatnonzero(found & (windings < 3)).tolist():
            found[bus] = self.buses.name[bus].endswith(STAR_SUFFIX)
        return np.asarray(found)
