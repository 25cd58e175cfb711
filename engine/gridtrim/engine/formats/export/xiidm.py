"""Write a case as PowSyBl's XIIDM, version 1.12, with a voltage level for each bus."""

import math
from xml.etree.ElementTree import Element, SubElement, indent, tostring

import numpy as np

from gridtrim.engine.formats.export.tables import CaseTables, one_line
from gridtrim.engine.formats.matpower_tables import BusType
from gridtrim.engine.runtime.wording import ordinals
from gridtrim.engine.topology.graph import islands
from gridtrim.schemas.times import format_time

NAMESPACE = "http://www.powsybl.org/schema/iidm/1_12"
EMERGENCY_S = 900  # the other formats do not say how long an emergency rating holds


def _add(parent: Element, tag: str, **values: object) -> Element:
    """A value that is NaN is left out."""
    items = {key: np.asarray(value).item() for key, value in values.items()}
    texts = {
        key: str(value).lower() if isinstance(value, bool) else one_line(str(value))
        for key, value in items.items()
        if not (isinstance(value, float) and math.isnan(value))
    }
    return SubElement(parent, tag, texts)


def xiidm_file(case: CaseTables) -> bytes:
    return _XiidmWriter(case.with_bare_transformers()).document()


class _XiidmWriter:
    """A case, and the ids of its equipment: their names, numbered where they repeat."""

    def __init__(self, case: CaseTables) -> None:
        self._case, self._kv = case, case.buses.kv
        own = [
            f"{kind}-{k}"
            for kind in ("bus", "level", "station", "load", "shunt")
            for k in case.buses.id
        ]
        names = [
            "case",
            *own,
            *(one_line(name) or "?" for name in case.generators.name + case.branches.name),
        ]
        ids = [
            f"{name} #{k}" if k > 1 else name
            for name, k in zip(names, ordinals(names), strict=True)
        ]
        self._ids = ids[1 + len(own) :]

    def document(self) -> bytes:
        case, branches = self._case, self._case.branches
        root = _add(
            Element(""),
            "network",
            xmlns=NAMESPACE,
            id="case",
            caseDate=format_time(case.time),
            forecastDistance=0,
            sourceFormat="gridtrim",
            minimumValidationLevel="STEADY_STATE_HYPOTHESIS",
        )
        _add(root, "property", name="remarks", value=" ".join(case.remarks))
        # A transformer has both its ends in one substation.
        site = islands(len(self._kv), branches.ends[branches.is_transformer]).tolist()
        stations: dict[int, Element] = {}
        levels = []
        for bus, number in enumerate(case.buses.id):
            if site[bus] not in stations:
                stations[site[bus]] = _add(root, "substation", id=f"station-{number}")
            levels.append(self._voltage_level(stations[site[bus]], bus))
        for unit, bus in enumerate(case.generators.bus):
            self._generator(levels[bus], unit, bus)
        for bus, level in enumerate(levels):
            self._load_and_shunt(level, bus)
        for k, is_transformer in enumerate(branches.is_transformer):
            self._branch(stations[site[branches.ends[k, 0]]] if is_transformer else root, k)
        indent(root)
        return bytes(tostring(root, "UTF-8", xml_declaration=True))

    def _at(self, bus: int, is_connected: bool, side: str = "") -> dict[str, str]:
        name = f"bus-{self._case.buses.id[bus]}"
        return {f"connectableBus{side}": name} | ({f"bus{side}": name} if is_connected else {})

    def _voltage_level(self, station: Element, bus: int) -> Element:
        buses, kv = self._case.buses, self._kv[bus]
        low, high = buses.vm_range[bus] * kv
        level = _add(
            station,
            "voltageLevel",
            id=f"level-{buses.id[bus]}",
            name=buses.name[bus],
            nominalV=kv,
            lowVoltageLimit=low,
            highVoltageLimit=high,
            topologyKind="BUS_BREAKER",
        )
        state = {"v": buses.vm_pu[bus] * kv, "angle": buses.va_deg[bus]}
        state = {} if buses.type[bus] == BusType.ISOLATED else state
        _add(
            _add(level, "busBreakerTopology"),
            "bus",
            id=f"bus-{buses.id[bus]}",
            name=buses.name[bus],
            **state,
        )
        return level

    def _generator(self, level: Element, k: int, bus: int) -> None:
        units, buses = self._case.generators, self._case.buses
        unit = _add(
            level,
            "generator",
            id=self._ids[k],
            energySource="OTHER",
            minP=units.p_range[k, 0],
            maxP=units.p_range[k, 1],
            voltageRegulatorOn=buses.type[bus] in (BusType.PV, BusType.REFERENCE),
            targetP=units.power[k].real,
            targetV=buses.vm_pu[bus] * self._kv[bus],
            targetQ=units.power[k].imag,
            p=-units.power[k].real,
            q=-units.power[k].imag,
            **self._at(bus, units.running[k]),
        )
        _add(unit, "minMaxReactiveLimits", minQ=units.q_range[k, 0], maxQ=units.q_range[k, 1])

    def _load_and_shunt(self, level: Element, bus: int) -> None:
        buses, at = self._case.buses, self._at(bus, True)
        if load := buses.load[bus]:
            powers = {"p0": load.real, "q0": load.imag, "p": load.real, "q": load.imag}
            _add(level, "load", id=f"load-{buses.id[bus]}", loadType="UNDEFINED", **powers, **at)
        if y := buses.shunt[bus] / self._kv[bus] ** 2:
            name = f"shunt-{buses.id[bus]}"
            shunt = _add(level, "shunt", id=name, sectionCount=1, voltageRegulatorOn=False, **at)
            _add(
                shunt,
                "shuntLinearModel",
                bPerSection=y.imag,
                gPerSection=y.real,
                maximumSectionCount=1,
            )

    def _branch(self, parent: Element, k: int) -> None:
        case, branches = self._case, self._case.branches
        ends, kv = branches.ends[k], self._kv[branches.ends[k]]
        ohms = kv[1] ** 2 / case.base_mva
        z, half = branches.impedance[k] * ohms, branches.charging[k] / ohms / 2
        values: dict[str, object] = {"id": self._ids[len(case.generators.name) + k]}
        values |= {"r": z.real, "x": z.imag}
        for side, bus in zip("12", ends, strict=True):
            values |= self._at(bus, branches.in_service[k], side)
            values[f"voltageLevelId{side}"] = f"level-{case.buses.id[bus]}"
            if not np.isnan(branches.rating_mva[k]):
                values[f"selectedOperationalLimitsGroupId{side}"] = "DEFAULT"
        if branches.is_transformer[k]:
            rated = {"ratedU1": kv[0] * branches.ratio[k], "ratedU2": kv[1]}
            branch = _add(parent, "twoWindingsTransformer", **values, g=0.0, b=0.0, **rated)
        else:
            branch = _add(parent, "line", **values, g1=0.0, b1=half, g2=0.0, b2=half)
        if branches.shift_deg[k]:
            position = {"lowTapPosition": 0, "tapPosition": 0, "regulationMode": "FIXED_TAP"}
            changer = _add(branch, "phaseTapChanger", **position)
            _add(changer, "step", r=0.0, x=0.0, g=0.0, b=0.0, rho=1.0, alpha=-branches.shift_deg[k])
        if not np.isnan(branches.rating_mva[k]):
            for side, volts in zip("12", kv, strict=True):
                self._limits(_add(branch, f"operationalLimitsGroup{side}", id="DEFAULT"), k, volts)

    def _limits(self, group: Element, k: int, kv: float) -> None:
        branches = self._case.branches
        ratings = np.array([branches.rating_mva[k], branches.emergency_mva[k]])
        normal, emergency = ratings * 1e3 / (math.sqrt(3) * kv)
        limits = _add(group, "currentLimits", permanentLimit=normal)
        if emergency > normal:
            _add(
                limits,
                "temporaryLimit",
                name="emergency",
                acceptableDuration=EMERGENCY_S,
                value=emergency,
            )
