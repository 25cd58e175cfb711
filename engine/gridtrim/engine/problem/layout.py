"""The rows of the fit on one set of buses, with their sparsity and order of elimination.

Ordering is the slowest part, so it is done once, for the buses that the file's statuses give. A bus
that splits off or merges takes its place from those. The order thus depends on the present buses
alone, and a replay is exact wherever it starts.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from gridtrim.engine.linalg.structure import FrontSchedule, SymbolicFactor, analyse
from gridtrim.engine.measurements.derived import with_derived_columns
from gridtrim.engine.measurements.meters import Meters, Role, place_meters
from gridtrim.engine.network.equations import Incidence, Pattern, build_incidence, pattern_of
from gridtrim.engine.network.model import Branches
from gridtrim.engine.problem.leaves import Leaves, find_leaves
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.uncertainty import AugmentedPattern, BranchErrors
from gridtrim.engine.runtime.arrays import Ints, Mask, rows_of
from gridtrim.engine.topology.buses import Partition, find_sections, partition_of

REORDERED_SHARE = 0.1  # of the nodes; with more on other buses, the normal order may fill too much


@dataclass(frozen=True)
class RowLayout:
    """The rows and their sparsity. It lasts until a bus splits or merges."""

    meters: Meters
    pattern: Pattern
    is_zero: Mask  # the rows that are equality constraints
    zeros: Ints
    leaves: Leaves
    partition: Partition
    incidence: Incidence
    branches: Branches
    threads: bool
    normal: "RowLayout | None" = None  # that of the file's statuses, if this is another

    @cached_property
    def symbolic(self) -> tuple[SymbolicFactor, FrontSchedule]:
        normal, buses = self._ordered_as(), len(self.partition.keys)
        rank = self._bus_ranks(normal, _ranks(normal.symbolic[0])) if normal else None
        return analyse(self.pattern.start, self.pattern.column, buses, self.threads, rank)

    @cached_property
    def is_certain(self) -> Mask:
        """The zero injections that are never released."""
        return np.asarray(self.is_zero & (self.meters.groups.of_row < 0))

    @cached_property
    def errors(self) -> BranchErrors:
        return BranchErrors(self.meters, self.incidence, self.branches)

    @cached_property
    def augmented(self) -> AugmentedPattern:
        return AugmentedPattern(self.pattern, self.errors, self.errors.terms)

    @cached_property
    def augmented_symbolic(self) -> tuple[SymbolicFactor, FrontSchedule]:
        pattern, rank = self.augmented, None
        if normal := self._ordered_as():
            theirs, is_charged = _ranks(normal.augmented_symbolic[0]), self.errors.is_charged
            of_branches = theirs[len(normal.partition.keys) :][: len(is_charged)]
            rank = np.r_[self._bus_ranks(normal, theirs), of_branches, of_branches[is_charged]]
        return analyse(pattern.start, pattern.column, pattern.columns, self.threads, rank)

    def _ordered_as(self) -> "RowLayout | None":
        if self.normal is None:
            return None
        moved = self.partition.key_of_node != self.normal.partition.key_of_node
        return self.normal if moved.mean() <= REORDERED_SHARE else None

    def _bus_ranks(self, normal: "RowLayout", theirs: Ints) -> Ints:
        """The parts of a split bus share its place, and a merged bus takes the later of two."""
        rank = np.zeros(len(self.partition.keys), np.int64)
        np.maximum.at(rank, self.partition.bus_of_node, theirs[normal.partition.bus_of_node])
        return rank


def _ranks(structure: SymbolicFactor) -> Ints:
    return np.argsort(structure.order)


def _on_buses(model: GridModel, partition: Partition, incidence: Incidence) -> RowLayout:
    network, threads = model.network, model.settings.workers != 1
    meters = place_meters(
        network, model.points, model.parts, partition, incidence, model.has_guesses
    )
    quantity, is_zero = meters.quantity, meters.role == Role.ZERO
    plain = pattern_of(incidence, quantity[meters.is_voltage | meters.is_power])
    pattern = with_derived_columns(meters.derived, incidence, quantity, plain)
    leaves, zeros = find_leaves(meters, incidence, network.branches.impedance), rows_of(is_zero)
    return RowLayout(
        meters, pattern, is_zero, zeros, leaves, partition, incidence, network.branches, threads
    )  # fmt: skip


def lay_out(
    model: GridModel, partition: Partition, incidence: Incidence, old: RowLayout | None
) -> RowLayout:
    """`old` is any earlier layout of the same model."""
    network, normal = model.network, old and (old.normal or old)
    if normal is None:
        keys = find_sections(network, network.switches.closed).key
        if np.array_equal(keys, partition.key_of_node):
            return _on_buses(model, partition, incidence)
        buses = partition_of(network, keys)
        normal = _on_buses(model, buses, build_incidence(network, buses.bus_of_node))
    if np.array_equal(normal.partition.key_of_node, partition.key_of_node):
        return normal
    return replace(_on_buses(model, partition, incidence), normal=normal)
