"""Write a points file to fill in, with every usual meter and status of a network."""

import csv
import io
from collections.abc import Iterator

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex, names_of
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.points import COLUMNS, ENDS, KINDS


def points_template(network: Network) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*COLUMNS, "element_type"])
    writer.writerows(sorted(_all_rows(network), key=lambda row: row[1]))
    return out.getvalue()


def _all_rows(network: Network) -> Iterator[list[str]]:
    first_nodes = np.unique(network.nodes.bus, return_index=True)[1]
    yield from _rows(network, Target.BUS, first_nodes, "vm")
    for column, end in enumerate(ENDS):
        nodes = network.branches.nodes[:, column]
        yield from _rows(network, Target.BRANCH, nodes, "p_flow", "q_flow", end=end)
    yield from _rows(network, Target.GENERATOR, network.generators.node, "p_gen", "q_gen")
    yield from _rows(network, Target.LOAD, network.loads.node, "p_load", "q_load")
    yield from _rows(network, Target.BRANCH, network.branches.nodes[:, 0], "status")
    yield from _rows(network, Target.SWITCH, network.switches.nodes[:, 0], "status")
    yield from _rows(network, Target.SHUNT, network.shunts.node, "status")


def _rows(
    network: Network, target: Target, nodes: Ints, *kinds: str, end: str = ""
) -> Iterator[list[str]]:
    index, buses, element_type = ElementIndex(network, target), network.buses, target.name.lower()
    names, switched = names_of(network, target), _switched(network, target, kinds)
    for row, bus in enumerate(network.nodes.bus[nodes].tolist()):
        name, number = names[row], index.ids[row]
        # A spreadsheet would take a cell that starts with anything else for a formula or a date.
        plain = name[:1].isalpha() and name.isprintable() and index.find(name) == row
        station = (buses.substation[bus] if buses.substation else "") or buses.id[bus]
        for kind in () if switched[row] else kinds:
            point = ".".join(filter(None, (element_type, number, kind, end)))
            unit = next(iter(KINDS[kind].units), "")
            element = name if plain else number
            yield [point, f"RTU {station}", kind, element, end, unit, "", element_type]


def _switched(network: Network, target: Target, kinds: tuple[str, ...]) -> list[bool]:
    """For each element, whether it is a branch whose status its switches already give."""
    if target != Target.BRANCH or kinds != ("status",):
        return [False] * len(names_of(network, target))
    at_switch = np.isin(network.branches.nodes, network.switches.nodes).tolist()
    return list(map(all, at_switch))
