"""Prove an import: put the file's solved voltages on our model, and compare the powers."""

from collections.abc import Iterator
from typing import NamedTuple

import numpy as np

from gridtrim.engine.network.equations import build_admittance
from gridtrim.engine.network.model import Network, StoredState
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, summed
from gridtrim.engine.runtime.wording import listed
from gridtrim.engine.topology.processor import connections, file_statuses
from gridtrim.schemas.points import ENDS

# A mismatch counts by the change of voltage that would mend it, since the rounding of a file's
# voltages makes any number of MVA across a short line. Files give at least four decimals.
LARGE_PU = 1e-3
TIE_PU = 1e-4  # PSS/E gives both ends of so short a line one voltage, which hides its flow
WORST_SHOWN = 3


class Mismatch(NamedTuple):
    """By how much the model's power differs from the file's, at a bus or a branch's end."""

    place: str
    mva: float
    pu: float  # the change of voltage that would give this power

    def __str__(self) -> str:
        return f"{self.mva:.3g} MVA ({self.pu:.1e} pu) at {self.place}"


class Comparison(NamedTuple):
    """How many buses and branch ends were compared, how many are far off, and the worst."""

    places: int
    large: int
    worst: list[Mismatch]


class Powers(NamedTuple):
    """What the stored voltages give on our model: into each bus by its key, then each terminal."""

    bus: Ints  # the key of each node's
    modelled: Floats  # (places, P or Q)
    stored: Floats
    stiffness: Floats  # the power that 1 pu of voltage moves; 0 where the voltages tell nothing


def powers(network: Network, state: StoredState) -> Powers:
    sections, closed, shunts = connections(network, file_statuses(network), None)
    bus, n = sections.key, len(sections.key)
    y, ends = build_admittance(network, bus, closed, shunts), bus[network.branches.nodes]
    voltage, is_known = np.full(n, np.nan, complex), ~np.isnan(state.voltage) & sections.attached
    voltage[bus[is_known][::-1]] = state.voltage[is_known][::-1]
    own, mutual = y.own.reshape(-1, 2), y.mutual.reshape(-1, 2)
    shunt, stored = np.r_[y.shunt, np.zeros(n - len(y.shunt))], np.zeros((n, 2))
    np.add.at(stored, bus[sections.attached], state.injection[sections.attached])

    def from_far_ends() -> Complexes:
        return np.where(mutual != 0, mutual * voltage[ends[:, ::-1]], 0)

    # Few files give a star point's voltage. It follows from its neighbours'.
    total = summed(ends, own, n) + shunt
    is_inner = np.isnan(voltage) & ~stored.any(axis=1) & (total != 0)
    voltage[is_inner] = -summed(ends, from_far_ends(), n)[is_inner] / total[is_inner]
    stored[is_inner] = np.nan
    flow = np.where(closed, voltage[ends] * (own * voltage[ends] + from_far_ends()).conj(), 0)
    injection = summed(ends, flow, n) + abs(voltage) ** 2 * shunt.conj()
    modelled = np.r_[injection, flow.ravel()]
    stiffness = np.r_[np.bincount(ends.ravel(), abs(mutual).ravel(), n), abs(mutual).ravel()]
    is_tie = (np.diff(voltage[ends])[:, 0] == 0) & (abs(network.branches.impedance) <= TIE_PU)
    stiffness[ends[is_tie]] = 0
    stored = np.r_[stored, state.flow.reshape(-1, 2)]
    return Powers(bus, np.c_[modelled.real, modelled.imag], stored, stiffness)


def compare(network: Network, state: StoredState) -> Comparison:
    bus, modelled, stored, stiffness = powers(network, state)
    parts = modelled - stored
    places = np.flatnonzero(~np.isnan(parts).all(axis=1) & (stiffness > 0))
    power: Floats = np.hypot(*np.nan_to_num(parts[places]).T)
    pu = power / stiffness[places]
    worst = [
        Mismatch(_place(network, bus, int(places[k])), power[k] * network.base_mva, pu[k])
        for k in np.argsort(-pu, kind="stable")[:WORST_SHOWN]
    ]
    return Comparison(len(places), int(np.count_nonzero(pu > LARGE_PU)), worst)


def _place(network: Network, bus: Ints, at: int) -> str:
    if (terminal := at - len(bus)) >= 0:
        return f"the {ENDS[terminal % 2]} end of {network.branches.name[terminal // 2]}"
    names = [network.branches.name[k] for k in np.nonzero(bus[network.branches.nodes] == at)[0]]
    names += [network.shunts.name[k] for k in np.flatnonzero(bus[network.shunts.node] == at)]
    return f"bus {network.buses.name[network.nodes.bus[at]]}, which has {listed(names)}"


def mismatch_note(network: Network) -> tuple[str, ...]:
    """A warning for every load, if the file's solution does not fit the imported model."""
    if not network.origin.state or not (found := compare(network, network.origin.state)).large:
        return ()
    return (
        f"The stored voltages do not give the powers on this model, at {found.large:,} of "
        f"{found.places:,} places. The worst is {found.worst[0]}. Either the network was not "
        "solved as it stands, or that equipment is imported wrongly.",
    )


def import_report(network: Network) -> Iterator[str]:
    """What was read, and how well the file's solution fits. Our own format has nothing to say."""
    origin = network.origin
    for title, counts in (("imported", origin.records), ("not needed", origin.unneeded)):
        if kinds := [f"{kind} {count:,}" for kind, count in counts.items() if count]:
            yield f"records {title}: {', '.join(kinds)}"
    if origin.state and (found := compare(network, origin.state)).places:
        verdict = f"{found.large:,} are off by over" if found.large else "all fit to"
        yield f"the file's solved state, at {found.places:,} places: {verdict} {LARGE_PU:g} pu"
        yield from (f"  {mismatch}" for mismatch in found.worst)
    elif origin.records:
        yield "the file holds no solved state to prove the import with"
