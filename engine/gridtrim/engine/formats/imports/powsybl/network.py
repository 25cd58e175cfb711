"""Import CGMES, XIIDM and UCTE. They have no bus numbers, so the buses are numbered from 1."""

import io
import logging
import re
import uuid
from collections import defaultdict
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

from gridtrim.engine.formats.imports.builder import NetworkBuilder, components
from gridtrim.engine.formats.imports.powsybl.cgmes_files import (
    flat_archive,
    has_areas_or_locations,
    lacks_boundary,
    profile_headers,
)
from gridtrim.engine.formats.imports.powsybl.equipment import EquipmentImporter
from gridtrim.engine.formats.imports.powsybl.tables import NodeKey, PowsyblNetwork, Row, or_zero
from gridtrim.engine.formats.imports.sections import positive
from gridtrim.engine.formats.text import read_text
from gridtrim.engine.network.model import Network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import MAX_BYTES

BASE_MVA = 100.0  # these formats have none, and this is the custom in transmission
_NO_BOUNDARY = "The equipment profile depends on a file that is not here, usually the boundary set"
_DROPPED = re.compile("Ignored|Invalid")  # how pypowsybl begins a message on what it skips
_HARMLESS = re.compile("regulat|control|limit|target", re.IGNORECASE)


def _cgmes_loader(archive: io.BytesIO, post_processor: str, by_area: bool) -> Callable[[Any], Any]:
    settings = {
        "iidm.import.cgmes.post-processors": post_processor,
        "iidm.import.cgmes.cgm-with-subnetworks": str(by_area).lower(),
    }
    return lambda api: api.load_from_binary_buffer(io.BytesIO(archive.getvalue()), settings)


def _locations_and_order(path: Path, archive: io.BytesIO) -> PowsyblNetwork | None:
    """A load area by area gives the released ids. It fails if boundary files share an author.

    It cannot serve for the rest: it loses an assembled SV profile, and the post-processor that
    reads the coordinates loses the SSH profile of CGMES 3.0.
    """
    for by_area in (True, False):
        with suppress(InputError):
            return PowsyblNetwork(path, _cgmes_loader(archive, "cgmesGLImport", by_area))
    return None


def read_cgmes(path: Path) -> Network:
    headers = profile_headers(archive := flat_archive(path))
    hint = f". {_NO_BOUNDARY}; add it" * (is_partial := lacks_boundary(headers))
    first = _locations_and_order(path, archive) if has_areas_or_locations(headers) else None
    powsybl = PowsyblNetwork(path, _cgmes_loader(archive, "PhaseAngleClock", False), hint, first)
    importer = _PowsyblImporter(powsybl, is_cgmes=True)
    if first:
        importer.add_locations(first)
    builder = importer.builder
    if is_partial:
        builder.note(f"{_NO_BOUNDARY}, so tie lines may be missing", path.name)
    return builder.network(path, has_bus_numbers=False)


def read_iidm_or_ucte(path: Path, encoding: str | None) -> Network:
    name = "case.uct" if path.suffix.lower().startswith(".uc") else "case.xiidm"
    text = read_text(path, MAX_BYTES, encoding)
    if text.startswith("<?xml"):  # it is decoded, whatever encoding it declares
        text = text.partition("?>")[2].lstrip()
    powsybl = PowsyblNetwork(path, lambda api: api.load_from_string(name, text))
    return _PowsyblImporter(powsybl, is_cgmes=False).builder.network(path, has_bus_numbers=False)


def import_powsybl(network: Any, source: Path) -> Network:
    """Of a pypowsybl network in memory. The import sets taps, so it works on a variant."""
    logger, variant = logging.getLogger("powsybl"), f"gridtrim-{uuid.uuid4()}"
    before = network.per_unit, logger.level, logger.handlers, logger.propagate
    network.clone_variant(working := network.get_working_variant_id(), variant)
    try:
        network.set_working_variant(variant)
        network.per_unit = False
        powsybl = PowsyblNetwork(source, lambda _: network)
        importer = _PowsyblImporter(powsybl, is_cgmes=network.source_format == "CGMES")
        return importer.builder.network(source, has_bus_numbers=False)
    finally:
        network.set_working_variant(working)
        network.remove_variant(variant)
        network.per_unit, level, logger.handlers, logger.propagate = before
        logger.setLevel(level)


class _PowsyblImporter:
    """Fills a builder from pypowsybl's network, and holds the node made for each of its own."""

    def __init__(self, powsybl: PowsyblNetwork, is_cgmes: bool) -> None:
        self._powsybl, self.builder = powsybl, NetworkBuilder(BASE_MVA)
        self._nodes: dict[NodeKey, int] = {}
        self._substations = {row["id"]: row["label"] for row in powsybl.rows("substations")}
        self._solved: dict[str, list[Row]] = defaultdict(list)
        self._switches: dict[str, list[Row]] = defaultdict(list)
        for row in powsybl.rows("bus_breaker_view_buses"):
            self._solved[row["voltage_level_id"]].append(row)
        for row in powsybl.switches:
            self._switches[row["voltage_level_id"]].append(row)
        for level in sorted(powsybl.levels):
            if powsybl.has_nodes(level):
                self._add_node_breaker_level(level)
            else:
                self._add_bus_breaker_level(level)
        EquipmentImporter(powsybl, self.builder, self._nodes, is_cgmes).add()
        self.add_locations(powsybl)
        self._add_reference()
        self.builder.records.update(powsybl.counts)
        for message in filter(_DROPPED.match, powsybl.complaints):
            if not _HARMLESS.search(message):
                self.builder.note("pypowsybl leaves out", message.rstrip("."))

    def _add_bus(self, name: str, level: str, solved: list[Row]) -> int:
        number, row = len(self.builder.buses) + 1, self._powsybl.levels[level]
        self.builder.bus(
            number,
            name,
            row["nominal_v"],
            substation=self._substations.get(row["substation_id"], ""),
            voltage_level=row["name"] or row["label"],
            vm_pu=or_zero(*(bus["v_mag"] for bus in solved)) / row["nominal_v"] or 1.0,
            va_deg=or_zero(*(bus["v_angle"] for bus in solved)),
            vm_min_pu=positive(row["low_voltage_limit"] / row["nominal_v"]),
            vm_max_pu=positive(row["high_voltage_limit"] / row["nominal_v"]),
        )
        return number

    def _add_bus_breaker_level(self, level: str) -> None:
        for row in sorted(self._solved[level], key=lambda row: row["id"]):
            bus = self._add_bus(row["label"], level, [row])
            self._nodes[level, row["id"]] = self.builder.node(row["label"], bus)

    def _add_node_breaker_level(self, level: str) -> None:
        """A bus is every node that switches can join, so its id does not depend on statuses."""
        powsybl, label = self._powsybl, self._powsybl.levels[level]["label"]
        found = powsybl.connectivity_nodes(level)
        names = [bar["label"] if bar else f"{label}-N{keys[0][1]}" for keys, bar in found]
        index = {key: k for k, node in enumerate(found) for key in node.node_keys}
        links = [[index[powsybl.node_key(row, s)] for s in "12"] for row in self._switches[level]]
        for members in components(range(len(found)), links):
            bus = self._add_bus(names[members[0]], level, self._solved[level])
            for k in members:
                self._nodes |= dict.fromkeys(found[k].node_keys, self.builder.node(names[k], bus))

    def add_locations(self, powsybl: PowsyblNetwork) -> None:
        for key, place in powsybl.extension("substationPosition").items():
            if key in self._substations:
                self.builder.locations[self._substations[key]] = place

    def _add_reference(self) -> None:
        given = self._powsybl.extension("referencePriorities")
        priorities = {key: row["priority"] for key, row in given.items()}
        generators = self._powsybl.rows("generators")
        ranked = [row for row in generators if priorities.get(row["id"], 0) > 0]
        if ranked:
            first = min(ranked, key=lambda row: priorities[row["id"]])
            self.builder.bus_of(self._nodes[self._powsybl.node_key(first)])["reference"] = True
