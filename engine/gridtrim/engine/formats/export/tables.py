"""The exported case as tables with names and limits, which every format's writer takes."""

from collections.abc import Iterable, Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import NDArray

from gridtrim.engine.formats.export.case import PowerFlowCase, to_power_flow_case
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.estimate import BusQuality, Estimate
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, summed
from gridtrim.schemas.errors import GridtrimError
from gridtrim.schemas.times import format_time

NO_LIMIT_MVA = 1e5  # beyond any plant; not every reader accepts Inf
USUAL_VOLTAGE_RANGE = 0.9, 1.1  # for the formats that cannot leave it out
USUAL_KV = 100.0  # likewise
MAX_BUS_NUMBER = 999_997  # PSS/E's


@dataclass(frozen=True)
class BusTable:
    """Powers and shunts are in MVA."""

    id: Ints  # from 1
    name: list[str]
    type: Ints
    area: Ints
    base_kv: Floats  # NaN where the network has none
    vm_pu: Floats
    va_deg: Floats
    vm_range: Floats  # (buses, 2), NaN for no limit
    load: Complexes
    shunt: Complexes

    @property
    def kv(self) -> Floats:
        return np.nan_to_num(self.base_kv, nan=USUAL_KV)

    @property
    def vm_limits(self) -> Floats:
        return np.where(np.isnan(self.vm_range), USUAL_VOLTAGE_RANGE, self.vm_range)


@dataclass(frozen=True)
class GeneratorTable:
    """In MVA. A limit that the estimate exceeds is widened, or no solver could give it back."""

    name: list[str]
    bus: Ints  # a row
    power: Complexes
    running: Mask
    p_range: Floats  # (generators, 2)
    q_range: Floats


@dataclass(frozen=True)
class BranchTable:
    """In per unit, with the ratings in MVA and NaN for none."""

    name: list[str]
    ends: Ints  # rows of two different buses
    impedance: Complexes
    charging: Floats  # half of it is at each end
    ratio: Floats
    shift_deg: Floats
    rating_mva: Floats
    emergency_mva: Floats
    in_service: Mask
    is_transformer: Mask


@dataclass(frozen=True)
class CaseTables:
    """A solved bus-branch case, and what its reader should know of it."""

    name: str
    time: float
    base_mva: float
    remarks: list[str]
    buses: BusTable
    generators: GeneratorTable
    branches: BranchTable

    def with_bare_transformers(self) -> "CaseTables":
        """Their charging is in the buses' shunts, since formats differ on where it belongs."""
        branches, buses = self.branches, self.buses
        half = 0.5j * branches.charging * branches.is_transformer * branches.in_service
        moved = np.c_[half / branches.ratio**2, half] * self.base_mva
        return replace(
            self,
            buses=replace(buses, shunt=buses.shunt + summed(branches.ends, moved, len(buses.id))),
            branches=replace(branches, charging=branches.charging * ~branches.is_transformer),
        )


def case_tables(network: Network, estimate: Estimate, name: str) -> CaseTables:
    """Raises GridtrimError if no bus has a voltage."""
    if not np.isfinite(estimate.buses.vm_pu).any():
        raise GridtrimError(f"the frame of {format_time(estimate.time)} has no state to export")
    case, base = to_power_flow_case(network, estimate), network.base_mva
    ends, loops = case.ends.copy(), case.ends[:, 0] == case.ends[:, 1]
    ends[loops, 1] = len(case.load)  # an open branch still needs two buses
    buses, given = _buses(network, estimate, case, int(loops.any())), case.branches
    is_transformer = (given.ratio != 1) | (given.shift_rad != 0) | network.is_transformer
    branches = BranchTable(
        name=given.name,
        ends=ends,
        impedance=given.impedance,
        charging=case.charging,
        ratio=given.ratio,
        shift_deg=np.degrees(given.shift_rad),
        rating_mva=given.rating_pu * base,
        emergency_mva=_filled(given.emergency_pu, len(ends)) * base,
        in_service=case.in_service,
        is_transformer=is_transformer | (buses.kv[ends[:, 0]] != buses.kv[ends[:, 1]]),
    )
    generators, widened = _generators(network, case, buses.id)
    remarks = list(_remarks(network, estimate, case, buses.id, widened))
    return CaseTables(name, estimate.time, base, remarks, buses, generators, branches)


def _filled(column: Floats, rows: int) -> Floats:
    return np.concatenate([column, np.full((rows - len(column), *column.shape[1:]), np.nan)])


def _buses(network: Network, estimate: Estimate, case: PowerFlowCase, spare: int) -> BusTable:
    """With `spare` isolated buses at the end."""
    state, labels = estimate.buses, estimate.buses.labels

    def padded(column: NDArray[Any], value: float) -> NDArray[Any]:
        return np.concatenate([column, np.full(spare, value, column.dtype)])

    ids = padded(labels.id, 0)
    ids[ids == 0] = ids.max() + 1 + np.arange(np.count_nonzero(ids == 0))
    vm_range = np.full((len(ids), 2), np.nan)
    of_nodes = _filled(network.buses.vm_range, len(network.buses.id))[network.nodes.bus]
    vm_range[estimate.equipment().node_bus[::-1]] = of_nodes[::-1]
    return BusTable(
        id=ids,
        name=[*labels.name, *["open ends"] * spare],
        type=padded(case.bus_type, BusType.ISOLATED),
        area=padded(np.maximum(labels.area, 1), 1),
        base_kv=padded(labels.base_kv, np.nan),
        vm_pu=padded(np.nan_to_num(state.vm_pu, nan=1.0), 1),
        va_deg=padded(np.nan_to_num(state.va_deg), 0),
        vm_range=vm_range,
        load=padded(case.load, 0),
        shunt=padded(case.shunt, 0),
    )


def _generators(network: Network, case: PowerFlowCase, ids: Ints) -> tuple[GeneratorTable, Ints]:
    """Also gives the numbers of those whose limits were widened."""
    units, given = case.units, network.generators
    names = given.name + [f"reference-{bus}" for bus in ids[units.bus[len(given.name) :]]]
    ranges, is_beyond = [], np.zeros(len(names), bool)
    for limits, output in ((given.p_range, units.power.real), (given.q_range, units.power.imag)):
        limits = _filled(limits, len(names)) * network.base_mva
        low, high = np.where(np.isnan(limits), [-NO_LIMIT_MVA, NO_LIMIT_MVA], limits).T
        output = np.where(units.running, output, low)
        is_beyond |= (output < low) | (output > high)
        ranges.append(np.c_[np.minimum(low, output), np.maximum(high, output)])
    table = GeneratorTable(names, units.bus, units.power, units.running, *ranges)
    return table, np.flatnonzero(is_beyond) + 1


def _remarks(
    network: Network, estimate: Estimate, case: PowerFlowCase, ids: Ints, widened: Ints
) -> Iterator[str]:
    quality, rows = estimate.buses.quality, np.arange(1, len(case.ends) + 1)
    added, ids = case.units.bus[len(network.generators.name) :], ids[: len(quality)]
    yield f"gridtrim's estimate of {format_time(estimate.time)}, with status {estimate.status}."
    yield "Bus shunts include what of the branches' shunts is unequal or resistive."
    lists: dict[str, Iterable[int]] = {
        "Dead buses, isolated": ids[quality == BusQuality.DEAD],
        "Unobservable buses, isolated": ids[quality == BusQuality.UNOBSERVABLE],
        "Buses whose estimate is in doubt": ids[quality == BusQuality.DOUBTED],
        "Buses that rest on forecasts": ids[quality == BusQuality.PSEUDO],
        "Energised branches with one bus, now part of its shunt": rows[case.as_shunt],
        "Branches out of an observable island, their flow now load": rows[case.as_load],
        "Branches too idle to fit, the rest of their flow now load": rows[case.idle],
        "Reference buses that were given a generator": ids[added],
        "Generators whose limits were widened to their output": widened,
        "Bus 0 has the number": ids[estimate.buses.labels.id == 0],
    }
    for title, numbers in lists.items():
        if listed := " ".join(map(str, numbers)):
            yield f"{title}: {listed}"


def one_line(text: str) -> str:
    """With no line break or control character, which would end a string or a record."""
    return "".join(character if character.isprintable() else " " for character in text)
