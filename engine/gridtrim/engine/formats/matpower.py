"""Read a MATPOWER version 2 case file as a network."""

from collections.abc import Mapping
from dataclasses import replace
from pathlib import Path
from typing import Any

import numpy as np

from gridtrim.engine.formats.matlab.interpreter import CaseStruct, interpret
from gridtrim.engine.formats.matpower_checks import check_case
from gridtrim.engine.formats.matpower_tables import COLUMNS, CONSTANTS, BusType, CaseMatrix
from gridtrim.engine.formats.text import read_text
from gridtrim.engine.network import model
from gridtrim.engine.network.model import Branches, Buses, Generators, Loads, Network, Shunts
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, summed
from gridtrim.engine.runtime.wording import ordinals
from gridtrim.schemas.errors import InputError

# A case of 70,000 buses takes 19 MiB.
MAX_BYTES = 256 * 2**20
_FIELDS = ("version", "baseMVA", "bus_name", *COLUMNS)


def read_matpower(path: Path, encoding: str | None = None) -> Network:
    return _network(interpret(read_text(path, MAX_BYTES, encoding), path, _FIELDS, CONSTANTS), path)


def read_matpower_binary(path: Path) -> Network:
    from gridtrim.engine.formats.matlab.binary import read_mat

    return _network(read_mat(path, _FIELDS, MAX_BYTES), path)


def network_of_case(case: Mapping[str, Any], source: Path) -> Network:
    """Of a dict of arrays, as PYPOWER has it."""
    from gridtrim.engine.formats.matlab.binary import case_struct

    try:
        struct = case_struct(case, _FIELDS)
    except ValueError:
        raise InputError("the rows of each of its arrays must be of one length", source) from None
    return _network(struct, source)


def _network(struct: CaseStruct, path: Path) -> Network:
    _check_header(struct, path)
    base_mva = struct.numbers["baseMVA"].item()
    bus, gen, branch, dcline = (CaseMatrix.of(struct, name, path) for name in COLUMNS)
    if not len(bus.lines):
        raise InputError("mpc.bus has no rows", path, struct.line["bus"])
    check_case(path, bus, gen, branch, dcline)
    buses = _buses(bus, _bus_names(struct, bus, path))
    network = Network(
        name=path.stem,
        base_mva=base_mva,
        buses=buses,
        nodes=model.Nodes(buses.name, np.arange(len(buses.id))),
        switches=model.Switches(),
        branches=_branches(branch, buses, base_mva),
        shunts=_shunts(bus, buses, base_mva),
        loads=_loads(bus, buses, base_mva),
        generators=_generators(gen, dcline, bus, buses, base_mva),
        notes=_notes(dcline),
    )
    records = {table.name: len(table.lines) for table in (bus, gen, branch, dcline)}
    return replace(network, origin=model.Origin(records, state=_stored_state(network)))


def _stored_state(network: Network) -> model.StoredState | None:
    """Many cases leave out the powers that a power flow finds, so those are not compared."""
    buses, generators, loads = network.buses, network.generators, network.loads
    if np.ptp(buses.va_rad) == 0:
        return None
    power = summed(generators.node, generators.power * generators.in_service, len(buses.id))
    power -= summed(loads.node, loads.power, len(buses.id))
    injection = np.c_[power.real, power.imag]
    injection[generators.node[generators.in_service & ~np.isnan(generators.vm_pu)], 1] = np.nan
    injection[buses.reference] = np.nan
    voltage = np.asarray(buses.vm_pu * np.exp(1j * buses.va_rad), np.complex128)
    return model.StoredState(
        voltage, injection, np.full((len(network.branches.name), 2, 2), np.nan)
    )


def _check_header(struct: CaseStruct, path: Path) -> None:
    required = ("baseMVA", "bus", "gen", "branch")
    if missing := [f"mpc.{name}" for name in required if name not in struct.line]:
        cause = f"this is no MATPOWER version 2 case: it does not set {', '.join(missing)}"
        raise InputError(cause, path, 1)
    if struct.texts.get("version", ["2"]) != ["2"] or np.any(struct.numbers.get("version", 2) != 2):
        cause = "only mpc.version '2' is supported; convert it with MATPOWER's savecase"
        raise InputError(cause, path, struct.line["version"])
    base = struct.numbers.get("baseMVA")
    if base is None or base.size != 1 or not 0 < base.item() < np.inf:
        raise InputError("mpc.baseMVA must be one positive number", path, struct.line["baseMVA"])


def _bus_names(struct: CaseStruct, bus: CaseMatrix, path: Path) -> list[str]:
    numbers = [str(number) for number in bus["BUS_I"].astype(np.int64).tolist()]
    if "bus_name" not in struct.line:
        return numbers
    names = struct.texts.get("bus_name", [])
    if len(names) != len(numbers):
        cause = f"mpc.bus_name has {len(names)} names for {len(numbers)} buses; give one for each"
        raise InputError(cause, path, struct.line["bus_name"])
    # Names that came from fixed-width formats are padded, inside too.
    return [" ".join(name.split()) or number for name, number in zip(names, numbers, strict=True)]


def _buses(bus: CaseMatrix, names: list[str]) -> Buses:
    return Buses(
        id=bus["BUS_I"].astype(np.int64),
        name=names,
        base_kv=np.where(bus["BASE_KV"] > 0, bus["BASE_KV"], np.nan),
        area=bus["BUS_AREA"].astype(np.int64),
        reference=bus["BUS_TYPE"] == BusType.REFERENCE,
        in_service=bus["BUS_TYPE"] != BusType.ISOLATED,
        vm_pu=np.where(bus["VM"] > 0, bus["VM"], 1.0),
        va_rad=np.radians(bus["VA"]),
        vm_range=model.limit_range(
            *(_positive(bus.optional("idx_bus", c)) for c in ("VMIN", "VMAX"))
        ),
    )


def _positive(limits: Floats) -> Floats:
    return np.where((limits > 0) & (limits < np.inf), limits, np.nan)


def _rows(buses: Buses, numbers: Floats) -> Ints:
    order = np.argsort(buses.id)
    return order[np.searchsorted(buses.id[order], numbers.astype(np.int64))]


def _per_unit(real: Floats, imaginary: Floats, base_mva: float) -> Complexes:
    return np.asarray(real + 1j * imaginary, np.complex128) / base_mva


def _branches(branch: CaseMatrix, buses: Buses, base_mva: float) -> Branches:
    nodes = _rows(buses, np.stack([branch["F_BUS"], branch["T_BUS"]], axis=1))
    circuits = ordinals((nodes.min(axis=1) * len(buses.id) + nodes.max(axis=1)).tolist())
    ends = zip(*buses.id[nodes].T.tolist(), circuits, strict=True)
    closed = (branch["BR_STATUS"] > 0) & buses.in_service[nodes].all(axis=1)
    return Branches(
        name=[f"{start}-{end}-{circuit}" for start, end, circuit in ends],
        nodes=nodes,
        impedance=branch["BR_R"] + 1j * branch["BR_X"],
        charging=np.stack([0.5j * branch["BR_B"]] * 2, axis=1),
        ratio=np.where(branch["TAP"] == 0, 1.0, branch["TAP"]),
        shift_rad=np.radians(branch["SHIFT"]),
        closed=np.stack([closed, closed], axis=1),
        rating_pu=_positive(branch["RATE_A"]) / base_mva,
        emergency_pu=_positive(branch.optional("idx_brch", "RATE_B")) / base_mva,
    )


def _shunts(bus: CaseMatrix, buses: Buses, base_mva: float) -> Shunts:
    admittance = _per_unit(bus["GS"], bus["BS"], base_mva)
    node = np.flatnonzero(admittance)
    names = [f"shunt-{number}" for number in buses.id[node].tolist()]
    return Shunts(names, node, admittance[node], np.ones(len(node), bool))


def _loads(bus: CaseMatrix, buses: Buses, base_mva: float) -> Loads:
    power = _per_unit(bus["PD"], bus["QD"], base_mva)
    node = np.flatnonzero(power)
    return Loads([f"load-{number}" for number in buses.id[node].tolist()], node, power[node])


def _generators(
    gen: CaseMatrix, dc: CaseMatrix, bus: CaseMatrix, buses: Buses, base_mva: float
) -> Generators:
    """The generators, then the from ends of the running DC lines, then their to ends."""
    on = np.flatnonzero(dc["BR_STATUS"] > 0)
    numbers = gen["GEN_BUS"].astype(np.int64).tolist()
    names = [f"gen-{n}-{unit}" for n, unit in zip(numbers, ordinals(numbers), strict=True)]
    names += [f"dcline-{row + 1}-{end}" for end in ("from", "to") for row in on]
    node = _rows(buses, np.concatenate([gen["GEN_BUS"], dc["F_BUS"][on], dc["T_BUS"][on]]))
    active = np.concatenate([gen["PG"], -dc["PF"][on], dc["PT"][on]])
    reactive = np.concatenate([gen["QG"], dc["QF"][on], dc["QT"][on]])
    setpoint = np.concatenate([gen["VG"], dc["VF"][on], dc["VT"][on]])
    running = np.concatenate([gen["GEN_STATUS"] > 0, np.ones(2 * len(on), bool)])
    regulates = np.isin(bus["BUS_TYPE"][node], (BusType.PV, BusType.REFERENCE)) & (setpoint > 0)
    unlimited = np.full((2 * len(on), 2), np.nan)
    p_range = model.limit_range(gen.optional("idx_gen", "PMIN"), gen.optional("idx_gen", "PMAX"))
    return Generators(
        name=names,
        node=node,
        power=_per_unit(active, reactive, base_mva),
        vm_pu=np.where(regulates, setpoint, np.nan),
        in_service=running & buses.in_service[node],
        q_range=np.r_[model.limit_range(gen["QMIN"], gen["QMAX"]), unlimited] / base_mva,
        p_range=np.r_[p_range, unlimited] / base_mva,
    )


def _notes(dcline: CaseMatrix) -> tuple[str, ...]:
    count = np.count_nonzero(dcline["BR_STATUS"] > 0)
    note = f"DC lines are not modelled: each end of the {count} in service is a generator."
    return (note,) if count else ()
