"""Write a case as a PSS/E RAW file of revision 35."""

from collections.abc import Iterator

import numpy as np

from gridtrim.engine.formats.export.tables import MAX_BUS_NUMBER, CaseTables, one_line
from gridtrim.engine.formats.imports.psse.layouts import TITLES, sections
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.engine.runtime.wording import ordinals

REVISION = 35
BUS_NAME, BRANCH_NAME = 12, 40  # the most characters; a comment holds the whole name
_OWNERS = 1, 1.0, 0, 1.0, 0, 1.0, 0, 1.0


def raw_file(case: CaseTables) -> bytes:
    case = case.with_bare_transformers()
    ids = _numbers(case.buses.id)
    records = {"bus": _buses(case, ids), "generator": _generators(case, ids)}
    records |= {"load": _loads(case, ids), "fixshunt": _shunts(case, ids)}
    records |= {"acline": _branches(case, ids, False), "transformer": _branches(case, ids, True)}
    lines = [f"0, {float(case.base_mva)!r}, {REVISION}, 0, 0, 50.0", one_line(case.name)[:60]]
    lines += [case.remarks[0], *(f"@! {remark}" for remark in case.remarks[1:])]
    titles = {table: title for title, table in reversed(TITLES.items())}
    for table in sections(REVISION):
        lines += [*records.get(table, ()), f"0 / END OF {titles[table]} DATA"]
    return "\n".join([*lines, "0 / END OF SUBSTATION DATA", "Q", ""]).encode()


def _numbers(ids: Ints) -> Ints:
    """A bus whose id is too large for PSS/E takes the lowest free number."""
    is_large, numbers = ids > MAX_BUS_NUMBER, ids.copy()
    numbers[is_large] = np.setdiff1d(np.arange(1, len(ids) + 1), ids)[: np.count_nonzero(is_large)]
    return numbers


def _record(*cells: object, name: str = "") -> str:
    fields = (
        f"'{cell}'" if isinstance(cell, str) else repr(np.asarray(cell).item() + 0)
        for cell in cells
    )
    return ",".join(fields) + (f" / {_text(name, len(name))}" if name else "")


def _text(name: str, length: int) -> str:
    """The format has no way to escape a quote."""
    return one_line(name).replace("'", " ").replace('"', " ")[:length]


def _buses(case: CaseTables, ids: Ints) -> Iterator[str]:
    buses, limits = case.buses, case.buses.vm_limits[:, ::-1]
    for k, (name, kv) in enumerate(zip(buses.name, buses.kv, strict=True)):
        place = ids[k], _text(name, BUS_NAME), kv, buses.type[k], buses.area[k], 1, 1
        whole = name if len(name) > BUS_NAME else ""
        yield _record(*place, buses.vm_pu[k], buses.va_deg[k], *limits[k], *limits[k], name=whole)


def _loads(case: CaseTables, ids: Ints) -> Iterator[str]:
    for k in np.flatnonzero(load := case.buses.load):
        power = load[k].real, load[k].imag, 0.0, 0.0, 0.0, 0.0
        yield _record(ids[k], "1", 1, case.buses.area[k], 1, *power, 1, 1, 0)


def _shunts(case: CaseTables, ids: Ints) -> Iterator[str]:
    for k in np.flatnonzero(shunt := case.buses.shunt):
        yield _record(ids[k], "1", 1, shunt[k].real, shunt[k].imag)


def _generators(case: CaseTables, ids: Ints) -> Iterator[str]:
    units = case.generators
    for k, number in enumerate(ordinals(units.bus.tolist())):
        power, bus = units.power[k], units.bus[k]
        output = power.real, power.imag, *units.q_range[k, ::-1], case.buses.vm_pu[bus], 0, 0
        machine = float(case.base_mva), 0.0, 1.0, 0.0, 0.0, 1.0, units.running[k], 100.0
        limits = *units.p_range[k, ::-1], 0, *_OWNERS, 0, 1.0
        yield _record(ids[bus], str(number), *output, *machine, *limits, name=units.name[k])


def _branches(case: CaseTables, ids: Ints, of_transformers: bool) -> Iterator[str]:
    branches = case.branches
    circuits = list(ordinals(map(frozenset, branches.ends.tolist())))
    for k in np.flatnonzero(branches.is_transformer == of_transformers):
        ends, circuit, z = ids[branches.ends[k]], str(circuits[k]), branches.impedance[k]
        name, status = _text(branches.name[k], BRANCH_NAME), branches.in_service[k]
        rates = *np.nan_to_num([branches.rating_mva[k], branches.emergency_mva[k]]), *[0.0] * 10
        if not of_transformers:
            line = z.real, z.imag, branches.charging[k], name, *rates, 0.0, 0.0, 0.0, 0.0
            yield _record(*ends, circuit, *line, status, 1, 0.0, *_OWNERS)
            continue
        ratio = branches.ratio[k]
        yield _record(*ends, 0, circuit, 1, 1, 1, 0.0, 0.0, 2, name, status, *_OWNERS, "")
        yield _record(z.real, z.imag, float(case.base_mva))
        control = 0, 0, 0, ratio, ratio, 1.1, 0.9, 33, 0, 0.0, 0.0, 0.0
        yield _record(ratio, 0.0, branches.shift_deg[k], *rates, *control)
        yield _record(1.0, 0.0)
