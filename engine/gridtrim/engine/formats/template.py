"""Write a points file to fill in, with every usual meter and status of a network."""

import csv
import io
from collections.abc import Iterator

import numpy as np

from gridtrim.engine.formats.elements import ElementIndex, names_of
from gridtrim.engine.measurements.points import Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Ints, Mask
from gridtrim.schemas.points import COLUMNS, ENDS, KINDS


def points_template(network: Network) -> str:
    out = io.StringIO()
    writer = csv.writer(out, lineterminator="\n")
    writer.writerow([*COLUMNS, "element_type"])
    writer.writerows(sorted(_all_rows(network), key=lambda row: row[1]))
    return out.getvalue()


def _all_rows(network: Network) -> Iterator[list[str]]:
    first_nodes = np.unique(network.nodes.bus, return_index=True)[1]
    branches, shunts, is_outer = network.branches, network.shunts, ~network.is_star_point
    yield from _rows(network, Target.BUS, first_nodes, "vm", chosen=is_outer)
    for column, end in enumerate(ENDS):
        nodes = branches.nodes[:, column]
        chosen = np.asarray(is_outer[network.nodes.bus[nodes]])
        yield from _rows(network, Target.BRANCH, nodes, "p_flow", "q_flow", end=end, chosen=chosen)
    yield from _rows(network, Target.GENERATOR, network.generators.node, "p_gen", "q_gen")
    yield from _rows(network, Target.LOAD, network.loads.node, "p_load", "q_load")
    # A leg of a three-winding transformer belongs to the station at its outer end.
    start, finish = branches.nodes[:, 0], branches.nodes[:, 1]
    outer = np.where(is_outer[network.nodes.bus[start]], start, finish)
    is_switched = np.isin(branches.nodes, network.switches.nodes).all(axis=1)
    yield from _rows(network, Target.BRANCH, outer, "status", chosen=np.asarray(~is_switched))
    yield from _rows(network, Target.SWITCH, network.switches.nodes[:, 0], "status")
    yield from _rows(network, Target.SHUNT, shunts.node, "status")
    for is_shifter, kind in ((False, "tap_position"), (True, "shift_position")):
        tapped = [each.branch for each in branches.tap_changers if each.is_shifter == is_shifter]
        yield from _rows(
            network, Target.BRANCH, outer, kind, chosen=np.isin(range(len(outer)), tapped)
        )
    is_stepped = np.isin(range(len(shunts.node)), [steps.shunt for steps in shunts.steps])
    yield from _rows(network, Target.SHUNT, shunts.node, "shunt_step", chosen=is_stepped)
    yield from _rows(network, Target.SHUNT, shunts.node, "q_shunt")


def _rows(
    network: Network,
    target: Target,
    nodes: Ints,
    *kinds: str,
    end: str = "",
    chosen: Mask | None = None,
) -> Iterator[list[str]]:
    index, buses, element_type = ElementIndex(network, target), network.buses, target.name.lower()
    names = names_of(network, target)
    for row, bus in enumerate(network.nodes.bus[nodes].tolist()):
        name, number = names[row], index.ids[row]
        # A spreadsheet would take a cell that starts with anything else for a formula or a date.
        plain = name[:1].isalpha() and name.isprintable() and index.find(name) == row
        station = (buses.substation[bus] if buses.substation else "") or buses.id[bus]
        for kind in kinds if chosen is None or chosen[row] else ():
            point = ".".join(filter(None, (element_type, number, kind, end)))
            unit = next(iter(KINDS[kind].units), "")
            element = name if plain else number
            yield [point, f"RTU {station}", kind, element, end, unit, "", element_type]
