"""The network, the points and the settings, with all that follows from them alone."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from gridtrim.engine.measurements.derived import ANGLES
from gridtrim.engine.measurements.energised import sourced_buses
from gridtrim.engine.measurements.parts import InjectionParts, find_parts, point_nodes
from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.measurements.statuses import StatusPoints
from gridtrim.engine.measurements.switch_flows import on_switches
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.parameters import ParameterTable, tabulate
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.engine.topology.processor import file_statuses, process
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings


@dataclass(frozen=True)
class GridModel:
    """The network, the points and the settings: all that is the same in every frame."""

    network: Network
    points: Points
    settings: EstimatorSettings

    @cached_property
    def statuses(self) -> StatusPoints:
        return StatusPoints(self.network, self.points)

    @cached_property
    def is_angle(self) -> Mask:
        return np.isin(self.points.kind, ANGLES)

    @cached_property
    def settle_s(self) -> float:
        """How long the slowest analog may take to follow a status change."""
        return float(np.nanmax(self.points.scan_s, initial=self.settings.settle_s))

    @cached_property
    def point_bus(self) -> Ints:
        """The file's bus at which each analog is metered."""
        network, points = self.network, self.points
        node, on_end = point_nodes(network, points), points.end >= 0
        node[on_end] = network.branches.nodes[points.element[on_end], points.end[on_end]]
        return network.nodes.bus[node]

    @cached_property
    def voltage_sigma(self) -> float:
        """Of a typical voltage meter, in pu."""
        sigmas = (self.points.sigma * self.points.per_unit)[self.points.kind == Kind.VM]
        return float(np.median(sigmas)) if len(sigmas) else np.inf

    @cached_property
    def parts(self) -> InjectionParts:
        return find_parts(self.network, self.points)

    @cached_property
    def split_points(self) -> Ints:
        """Those that meter generators or loads at a bus of the file that has several."""
        parts, bus = self.parts, self.network.nodes.bus[self.parts.node]
        points = np.flatnonzero(np.diff(parts.start))
        at = bus[parts.covered[parts.start[points]]]
        return points[np.diff(parts.start)[points] < np.bincount(bus, minlength=1)[at]]

    @cached_property
    def parameters(self) -> ParameterTable:
        return tabulate(self.network, self.points)

    @cached_property
    def normally_fed(self) -> Mask:
        """The nodes that have a source with the file's statuses."""
        topology = process(self.network, file_statuses(self.network))
        return sourced_buses(self.network, topology)[topology.partition.bus_of_node]

    def check(self) -> None:
        """That the settings and the points fit the network."""
        if len(rows := on_switches(self.points)):
            cause = "it meters a switch; load the model with load_model, which provides for that"
            raise InputError(cause, self.points.name[rows[0]])
        areas = np.unique(self.network.buses.area).tolist()
        if unknown := sorted(set(self.settings.external_areas) - set(areas)):
            cause = f"the network has no area {unknown[0]}, but {', '.join(map(str, areas[:20]))}"
            raise InputError(cause, "--external-areas")

    @cached_property
    def external(self) -> Mask:
        """Of the file's buses."""
        return np.isin(self.network.buses.area, self.settings.external_areas)

    @cached_property
    def has_limits(self) -> bool:
        """Whether a generator's reactive limit could ever be enforced."""
        settings = self.settings
        forecasts = settings.pseudo != "none" and bool(self.points.pseudo.any())
        has_gaps = settings.pseudo in ("last", "case") or forecasts or bool(settings.external_areas)
        is_wanted = settings.limits == "everywhere" or (settings.limits == "gaps" and has_gaps)
        return is_wanted and bool(np.isfinite(self.network.generators.q_limits).any())

    @cached_property
    def has_guesses(self) -> bool:
        """Whether every bus has rows for them. A limit is enforced through such a row too."""
        is_asked = self.settings.pseudo in ("last", "case") or bool(self.settings.external_areas)
        return is_asked or self.has_limits

    @cached_property
    def guessed_volts(self) -> Floats:
        """Of the file's buses. A file that holds no solution tells only the regulated ones."""
        network, buses = self.network, self.network.buses
        if np.ptp(buses.va_rad) > 0:
            return buses.vm_pu
        volts, generators = np.where(buses.reference, buses.vm_pu, np.nan), network.generators
        holds = generators.in_service & ~np.isnan(generators.vm_pu)
        volts[network.nodes.bus[generators.node[holds]]] = generators.vm_pu[holds]
        return volts

    @cached_property
    def node_injection(self) -> Floats:
        """(nodes, P or Q), as the file has it."""
        generators, loads = self.network.generators, self.network.loads
        power = np.zeros(len(self.network.nodes.bus), complex)
        np.add.at(power, generators.node, generators.power * generators.in_service)
        np.add.at(power, loads.node, -loads.power)
        return np.stack([power.real, power.imag], axis=1)
