"""Write a case as pandapower's JSON, through pandapower itself."""

import math
from typing import Any

import numpy as np

from gridtrim.engine.formats.export.tables import NO_LIMIT_MVA, CaseTables
from gridtrim.engine.formats.extras import import_extra
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.topology.graph import first_of_each

HERTZ = 50.0  # it only turns the lines' susceptance into a capacitance and back


def pandapower_file(case: CaseTables) -> bytes:
    library, case = (
        import_extra("pandapower", "pandapower", case.name),
        case.with_bare_transformers(),
    )
    net, buses = library.create_empty_network(case.name, HERTZ, case.base_mva), case.buses
    net["remarks"] = case.remarks
    library.create_buses(
        net,
        len(buses.id),
        buses.kv,
        index=buses.id,
        name=buses.name,
        zone=buses.area.astype(str),
        in_service=buses.type != BusType.ISOLATED,
        min_vm_pu=buses.vm_limits[:, 0],
        max_vm_pu=buses.vm_limits[:, 1],
    )
    if len(at := np.flatnonzero(buses.load)):
        library.create_loads(net, buses.id[at], buses.load[at].real, buses.load[at].imag)
    if len(at := np.flatnonzero(buses.shunt)):
        library.create_shunts(
            net, buses.id[at], -buses.shunt[at].imag, buses.shunt[at].real, buses.kv[at]
        )
    _generators(library, net, case)
    _branches(library, net, case)
    voltages = {"vm_pu": buses.vm_pu, "va_degree": buses.va_deg}  # for runpp(net, init="results")
    net.res_bus = net.res_bus.reindex(buses.id).assign(**voltages)
    return str(library.to_json(net)).encode()


def _generators(library: Any, net: Any, case: CaseTables) -> None:
    """Those that hold a voltage are `gen`, and the others `sgen`."""
    units, buses = case.generators, case.buses
    holds = np.isin(buses.type[units.bus], (BusType.PV, BusType.REFERENCE))
    is_slack = np.zeros(len(holds), bool)
    candidates = np.flatnonzero(units.running & (buses.type[units.bus] == BusType.REFERENCE))
    is_slack[first_of_each(units.bus, candidates)] = True
    for create, rows in ((library.create_gens, holds), (library.create_sgens, ~holds)):
        columns = {
            "name": np.array(units.name),
            "in_service": units.running,
            "p_mw": units.power.real,
        }
        columns |= {"min_p_mw": units.p_range[:, 0], "max_p_mw": units.p_range[:, 1]}
        columns |= {"min_q_mvar": units.q_range[:, 0], "max_q_mvar": units.q_range[:, 1]}
        if rows is holds:
            columns |= {"vm_pu": buses.vm_pu[units.bus], "slack": is_slack}
        else:
            columns["q_mvar"] = units.power.imag
        if rows.any():
            create(net, buses.id[units.bus[rows]], **{key: at[rows] for key, at in columns.items()})


def _branches(library: Any, net: Any, case: CaseTables) -> None:
    """A line is 1 km long. A transformer with no rating gets the case's base as its own."""
    branches, names = case.branches, np.array(case.branches.name)
    if len(at := np.flatnonzero(~branches.is_transformer)):
        kv = case.buses.kv[branches.ends[at, 0]]
        ohms, rating = (
            kv**2 / case.base_mva,
            np.nan_to_num(branches.rating_mva[at], nan=NO_LIMIT_MVA),
        )
        library.create_lines_from_parameters(
            net,
            *case.buses.id[branches.ends[at]].T,
            length_km=1.0,
            r_ohm_per_km=branches.impedance[at].real * ohms,
            x_ohm_per_km=branches.impedance[at].imag * ohms,
            c_nf_per_km=branches.charging[at] / ohms / (2 * math.pi * HERTZ) * 1e9,
            max_i_ka=rating / (math.sqrt(3) * kv),
            name=names[at],
            in_service=branches.in_service[at],
        )
    if len(at := np.flatnonzero(branches.is_transformer)):
        kv, rating = (
            case.buses.kv[branches.ends[at]],
            np.nan_to_num(branches.rating_mva[at], nan=case.base_mva),
        )
        per_cent = 100 * branches.impedance[at] * rating / case.base_mva
        library.create_transformers_from_parameters(
            net,
            *case.buses.id[branches.ends[at]].T,
            sn_mva=rating,
            vn_hv_kv=kv[:, 0] * branches.ratio[at],
            vn_lv_kv=kv[:, 1],
            vkr_percent=per_cent.real,
            vk_percent=np.copysign(abs(per_cent), per_cent.imag),
            pfe_kw=0.0,
            i0_percent=0.0,
            shift_degree=branches.shift_deg[at],
            name=names[at],
            in_service=branches.in_service[at],
        )
