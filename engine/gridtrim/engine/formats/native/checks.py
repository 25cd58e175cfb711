"""Check what the schema cannot: a network file's references, unique ids and ranges."""

from collections.abc import Hashable, Iterable, Iterator

from gridtrim.engine.formats.json_files import JsonPath
from gridtrim.engine.formats.native.assembly import NodeIndex, listed_nodes
from gridtrim.engine.formats.text import quoted
from gridtrim.schemas.network import Impedance, NetworkFile, Range, Tap

FoundMistakes = Iterator[tuple[JsonPath, str]]
ROUNDING = 1e-9


def find_mistakes(file: NetworkFile) -> FoundMistakes:
    yield from _substations(file)
    yield from _buses(file)
    yield from _connections(file)
    for row, branch in enumerate(file.branches):
        yield from _impedance(branch, ("branches", row), "make it a switch")
        if isinstance(branch, Tap):
            yield from _ranges(branch, ("branches", row))
    for row, transformer in enumerate(file.three_winding_transformers):
        for leg, winding in enumerate(transformer.windings):
            path = ("three_winding_transformers", row, "windings", leg)
            yield from _impedance(winding, path, "give it a reactance such as 1e-4")
            yield from _ranges(winding, path)
    for row, shunt in enumerate(file.shunts):
        yield from _holds(
            shunt.b_range_mvar, "shunt", shunt.b_mvar, ("shunts", row, "b_range_mvar")
        )


def _ranges(tap: Tap, path: JsonPath) -> FoundMistakes:
    if tap.ratio_range and tap.ratio_range.min <= 0:
        yield (*path, "ratio_range", "min"), "is not positive; give the tap's least ratio"
    yield from _holds(tap.ratio_range, "tap", tap.ratio, (*path, "ratio_range"))
    yield from _holds(tap.shift_range_deg, "tap", tap.shift_deg, (*path, "shift_range_deg"))
    for field, needed in (("ratio_table", "ratio"), ("shift_table", "shift_deg")):
        if (table := getattr(tap, field)) is None:
            continue
        lengths = {len(each) for each in (table.ratio, table.shift_deg, table.r_pu, table.x_pu)}
        if len(getattr(table, needed)) < 2 or len(lengths - {0}) > 1:
            yield (*path, field), f"needs {needed} at two positions or more, in lists of one length"
        elif 0 in table.x_pu:
            yield (*path, field, "x_pu"), "holds a zero; give the reactance at each position"


def _holds(given: Range | None, owner: str, value: float, path: JsonPath) -> FoundMistakes:
    if given and not given.min - ROUNDING <= value <= given.max + ROUNDING:
        cause = f"{given.min:g} to {given.max:g} does not hold the {owner}'s value, {value:g}"
        yield path, f"{cause}; correct one of them"


def _repeats(keys: Iterable[tuple[JsonPath, Hashable]], remedy: str) -> FoundMistakes:
    seen = set()
    for path, key in keys:
        if key in seen:
            yield path, f"repeats {key!r}; {remedy}"
        seen.add(key)


def _substations(file: NetworkFile) -> FoundMistakes:
    names = ((("substations", row, "name"), s.name) for row, s in enumerate(file.substations))
    yield from _repeats(names, "give each substation its own name")
    for row, substation in enumerate(file.substations):
        levels = (
            (("substations", row, "voltage_levels", k, "name"), level.name)
            for k, level in enumerate(substation.voltage_levels)
        )
        yield from _repeats(levels, "give each level of a substation its own name")


def _buses(file: NetworkFile) -> FoundMistakes:
    ids: list[tuple[JsonPath, int]] = [(("buses", k, "id"), b.id) for k, b in enumerate(file.buses)]
    for row, transformer in enumerate(file.three_winding_transformers):
        if transformer.star_bus is not None:
            ids.append((("three_winding_transformers", row, "star_bus"), transformer.star_bus))
    yield from _repeats(ids, "give each bus its own id")
    levels = {s.name: {level.name for level in s.voltage_levels} for s in file.substations}
    for row, bus in enumerate(file.buses):
        if bus.substation and bus.substation not in levels:
            yield ("buses", row, "substation"), f"{quoted(bus.substation)} is not in substations"
        elif bus.substation and bus.voltage_level not in {"", *levels[bus.substation]}:
            cause = f"{quoted(bus.voltage_level)} is not in its substation's voltage_levels"
            yield ("buses", row, "voltage_level"), cause
    known = {bus.id for bus in file.buses}
    for row, node in enumerate(file.nodes):
        if node.bus not in known:
            yield ("nodes", row, "bus"), f"{node.bus} is the id of no bus"


def _connections(file: NetworkFile) -> FoundMistakes:
    index = NodeIndex(listed_nodes(file))
    for table in ("switches", "branches"):
        for row, link in enumerate(getattr(file, table)):
            yield from _node(index, link.from_node, (table, row, "from_node"))
            yield from _node(index, link.to_node, (table, row, "to_node"))
            if index.rows(link.from_node) == index.rows(link.to_node) != []:
                yield (table, row), "joins a node to itself; correct one of its ends"
    for table in ("shunts", "loads", "generators"):
        for row, equipment in enumerate(getattr(file, table)):
            yield from _node(index, equipment.node, (table, row, "node"))
    for row, transformer in enumerate(file.three_winding_transformers):
        for leg, winding in enumerate(transformer.windings):
            path = ("three_winding_transformers", row, "windings", leg, "node")
            yield from _node(index, winding.node, path)


def _node(index: NodeIndex, key: str | int, path: JsonPath) -> FoundMistakes:
    rows, written = index.rows(key), quoted(key) if isinstance(key, str) else key
    if not rows:
        yield path, f"{written} is no node; use a name from nodes, or a place in it from 1"
    elif len(rows) > 1:
        yield path, f"{written} names nodes {rows[0] + 1} and {rows[1] + 1}; use the number"


def _impedance(branch: Impedance, path: JsonPath, remedy: str) -> FoundMistakes:
    if branch.r_pu == branch.x_pu == 0:
        yield path, f"has zero impedance; {remedy}"
