"""A frame's status points as a status vector, and the analogs that are older than a change."""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.measurements.frame import Frame, Quality
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of
from gridtrim.engine.runtime.jit import in_place
from gridtrim.engine.topology.processor import Topology, file_statuses

SETTLING_HOPS = 3  # most of a switched flow finds its way round within this many branches


@dataclass(frozen=True)
class Settling:
    """Analogs that are older than a recent status change are no evidence against it."""

    stale: Mask  # rows older than the last change anywhere
    nearby: Mask  # rows older than a change beside them


@in_place
def _report(point: Ints, slot: Ints, values: Floats, quality: Ints, closed: Mask) -> None:
    for turn in range(4):  # invalid closed, invalid open, valid closed, valid open
        for k in range(len(point)):
            value, is_valid = values[point[k]], quality[point[k]] != Quality.INVALID.value
            if not np.isnan(value) and turn == 2 * is_valid + (value < 0.5):
                closed[slot[k]] = value >= 0.5


class StatusPoints:
    """Pairs of a status point and the entry, or slot, of the status vector that it reports."""

    def __init__(self, network: Network, points: Points) -> None:
        self._default = file_statuses(network)
        status = np.flatnonzero(points.kind == Kind.STATUS)
        element, end, target = points.element[status], points.end[status], points.target[status]
        on_branch, terminals = target == Target.BRANCH, network.branches.closed.size
        self._first_switch = terminals
        beyond = terminals + element + (target == Target.SHUNT) * len(network.switches.closed)
        first = np.where(on_branch, 2 * element + np.maximum(end, 0), beyond)
        both = on_branch & (end < 0)
        self.point: Ints = np.r_[status, status[both]]
        self.slot: Ints = np.r_[first, first[both] + 1]
        ends = np.repeat(network.branches.nodes, 2, axis=0)
        shunts = np.repeat(network.shunts.node[:, None], 2, axis=1)
        self.nodes: Ints = np.r_[ends, network.switches.nodes, shunts]  # of each entry
        entries = np.arange(len(self.nodes))
        # Entries with one source are wrong together: one point's, or else one branch's.
        self.source: Ints = len(points.kind) + np.where(entries < terminals, entries & ~1, entries)
        self.source[self.slot] = self.point
        self.breadth: Ints = np.bincount(self.source)[self.source]
        # Equipment with no status point of its own, but with a switch, is switched by that.
        behind_switch = np.isin(
            np.r_[network.branches.nodes.ravel(), network.shunts.node], network.switches.nodes
        )
        self.switchable: Mask = np.insert(
            ~behind_switch, terminals, np.ones(len(network.switches.closed), bool)
        )
        self.switchable[len(entries) - len(shunts) :] = False
        self.switchable[self.slot] = True

    def reported(self, values: Floats, frame: Frame) -> Mask:
        """Open wins over closed, a valid point over an invalid one, and that over the file."""
        closed = self._default.copy()
        _report(self.point, self.slot, values, frame.quality.astype(np.int64, copy=False), closed)
        if len(frame.forced):
            pairs = np.isin(self.point, frame.forced)
            closed[self.slot[pairs]] = values[self.point[pairs]] >= 0.5
        for switch, is_closed in frame.entries.switches:
            closed[self._first_switch + switch] = is_closed
        return closed

    def forced(self, frame: Frame) -> Ints:
        """The entries that an operator has set."""
        if not frame.is_overridden:
            return frame.forced
        entered = [self._first_switch + switch for switch, _ in frame.entries.switches]
        return np.append(self.slot[np.isin(self.point, frame.forced)], np.array(entered, np.int64))

    def settling(
        self, frame: Frame, topology: Topology, bus: Ints, sampled: Floats, settle_s: float
    ) -> Settling | None:
        """`bus` and `sampled` run over the rows."""
        changed = frame.sampled[self.point]
        recent = rows_of(changed > frame.time - settle_s)
        if not len(recent):
            return None
        changed, read = changed[recent], np.isfinite(sampled)
        stale, nearby = read & (sampled < changed.max()), np.zeros(len(bus), bool)
        if not stale.any():
            return None
        places = topology.partition.bus_of_node[self.nodes[self.slot[recent]]]
        for time in np.unique(changed):
            near = topology.near(places[changed == time].ravel(), SETTLING_HOPS)
            nearby |= read & near[bus] & (sampled < time)
        return Settling(stale, nearby)
