"""Flows in a few substations by Kirchhoff's current law alone, by Huber's estimator.

Every branch end, switch, shunt and injection there has its P and Q as unknowns, whatever its
status: the generalised model of Monticelli (2000), section II.C. No angle enters, so a wrong status
cannot spread, and no row is a leverage point. Statuses count only as weak readings of their own.
"""

from dataclasses import dataclass

import numpy as np

from gridtrim.engine.linalg.cholesky import factorise, least_squares
from gridtrim.engine.linalg.structure import analyse
from gridtrim.engine.linalg.variance import fitted_variances
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.measurements.parts import REACTIVE, signed_per_unit
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, Mask, pointers

# In a typical meter's sigmas: Kirchhoff's law, a status, and the prior that keeps all flows known.
LAW, STATUS, PRIOR = 0.2, 10.0, 1e3
HUBER_SIGMAS = 2.0
EXTREME = 6.0  # sigmas; readings further off than this are dropped for the last step
STEPS = 8
LOSS_ERROR = 0.3  # share of a loss, which is computed at nominal voltage


@dataclass(frozen=True)
class SubstationFlows:
    """Columns are P and Q. All is NaN outside the substation estimate."""

    power: Floats  # through each entry of the status vector
    variance: Floats
    imbalance: Floats  # what leaves each section, known by its lowest node, through open switches
    imbalance_variance: Floats


class _LinearRows:
    """Linear rows, added a block at a time."""

    def __init__(self) -> None:
        self.count = 0
        self._entries: list[tuple[Ints, Ints, Floats]] = []
        self._rows: list[Floats] = []

    def add(
        self,
        entries: tuple[Ints, Ints, Floats],
        part: Ints | int,
        value: Floats,
        sigma: Floats | float,
    ) -> Ints:
        """`entries` are rows within the block, columns and factors. `part` is 0 for P, 1 for Q."""
        self._entries.append((self.count + entries[0], entries[1], entries[2]))
        self._rows.append(np.stack(np.broadcast_arrays(part, value, sigma)))
        self.count += len(value)
        return np.arange(self.count - len(value), self.count)

    def pairs(
        self, entries: tuple[Ints, Ints, Floats], value: Complexes, sigma: Floats | float
    ) -> Ints:
        """(rows, P or Q)."""
        return np.stack(
            [self.add(entries, 0, value.real, sigma), self.add(entries, 1, value.imag, sigma)], 1
        )

    def built(self) -> tuple[tuple[Ints, Ints], Floats, Floats, Floats]:
        row, column, factor = map(np.concatenate, zip(*self._entries, strict=True))
        part, value, sigma = np.concatenate(self._rows, axis=1)
        order, jacobian = np.argsort(row, kind="stable"), np.zeros((len(row), 2))
        jacobian[np.arange(len(row)), part[row[order]].astype(np.int64)] = factor[order]
        start = pointers(np.bincount(row, minlength=self.count))
        return (start, column[order]), jacobian, value, sigma


def _each(columns: Ints) -> tuple[Ints, Ints, Floats]:
    return np.arange(len(columns)), columns, np.ones(len(columns))


class _SubstationModel:
    """The rows of a substation estimate. Its unknowns are flows by status slot, then injections."""

    def __init__(self, model: GridModel, prepared: PreparedFrame, nodes: Mask) -> None:
        self.model, self.prepared, self.nodes, self.rows = model, prepared, nodes, _LinearRows()
        self.slots = len(prepared.reported)
        inside = np.r_[nodes[model.statuses.nodes].any(axis=1), nodes[model.parts.node]]
        self.unknowns: Ints = np.flatnonzero(inside)
        self.column = np.where(inside, np.cumsum(inside) - 1, -1)
        self.branches: Ints = np.flatnonzero(inside[: model.network.branches.closed.size : 2])

    def add_readings(self, believed: Mask) -> Floats:
        """Gives the readings' sigmas."""
        prepared, points, parts = self.prepared, self.model.points, self.model.parts
        meters = prepared.meters
        flows = np.flatnonzero(believed & (meters.role == Role.METER) & meters.is_flow)
        flows = flows[self.column[meters.terminal[flows]] >= 0]
        value, sigma = prepared.readings.value[flows], prepared.readings.sigma[flows]
        part = 1 - meters.is_active[flows]
        self.rows.add(_each(self.column[meters.terminal[flows]]), part, value, sigma)
        usable = ~np.isnan(prepared.values) & ~points.pseudo & (np.diff(parts.start) > 0)
        usable[meters.points_of(np.flatnonzero(~believed & ~np.isnan(prepared.readings.value)))] = (
            False
        )
        chosen = np.flatnonzero(usable)
        chosen = chosen[self.nodes[parts.node[parts.covered[parts.start[chosen]]]]]
        position, covered = parts.covered_by(chosen)
        per_unit = signed_per_unit(points, chosen)
        entries = position, self.column[self.slots + covered], np.ones(len(covered))
        sigma = abs(prepared.sigmas[chosen] * per_unit)
        self.rows.add(
            entries,
            np.isin(points.kind[chosen], REACTIVE) * 1,
            prepared.values[chosen] * per_unit,
            sigma,
        )
        return np.concatenate([prepared.readings.sigma[flows], sigma])

    def add_nodes(self, sigma: float) -> None:
        network, parts = self.model.network, self.model.parts
        leaves = [network.branches.nodes.ravel(), network.switches.nodes[:, 0], network.shunts.node]
        node = np.concatenate([*leaves, parts.node, network.switches.nodes[:, 1]])
        switches = network.branches.closed.size + np.arange(len(network.switches.closed))
        column = np.r_[self.column, self.column[switches]]
        sign = np.where(np.arange(len(node)) < self.slots, 1.0, -1.0)
        kept = self.nodes[node]
        used, row = np.unique(node[kept], return_inverse=True)
        self.rows.pairs((row, column[kept], sign[kept]), np.zeros(len(used), complex), sigma)

    def add_statuses(self, sigma: float) -> None:
        topology, shunts = self.prepared.topology, self.model.network.shunts
        slots = self.unknowns[self.unknowns < self.slots]
        first_shunt = self.slots - len(shunts.node)
        known = slots[~topology.closed[slots] | (slots >= first_shunt)]
        drawn = np.concatenate(
            [np.zeros(first_shunt, complex), shunts.admittance.conj() * topology.shunts]
        )[known]
        self.rows.pairs(_each(self.column[known]), drawn, sigma)

    def add_imbalances(self) -> tuple[Ints, Ints]:
        """Rows that weigh nothing, and are there to be fitted. Gives their sections too."""
        network, topology = self.model.network, self.prepared.topology
        slots = topology.ends.size + np.arange(len(network.switches.closed))
        opened = np.flatnonzero((self.column[slots] >= 0) & ~topology.closed[slots])
        sides = topology.sections.section[network.switches.nodes[opened]].ravel()
        sections, row = np.unique(sides, return_inverse=True)
        entries = row, np.repeat(self.column[slots[opened]], 2), np.tile([1.0, -1.0], len(opened))
        return sections, self.rows.pairs(entries, np.zeros(len(sections), complex), np.inf)

    def add_losses(self) -> Ints:
        ends = self.column[(2 * self.branches[:, None] + np.arange(2)).ravel()]
        entries = np.arange(len(ends)) // 2, ends, np.ones(len(ends))
        return self.rows.pairs(entries, np.zeros(len(self.branches), complex), 1.0)

    def losses(self, x: Floats, floor: float) -> tuple[Floats, Floats]:
        """Each branch's, and their sigmas. The charging is uncertain: the line may be dead."""
        branches, at = self.model.network.branches, self.column[2 * self.branches]
        series = branches.impedance[self.branches] * ((x[at] - x[at + 1]) ** 2).sum(axis=1) / 4
        shunt = branches.charging[self.branches].sum(axis=1).conj()
        series, shunt = (np.stack([s.real, s.imag], 1) for s in (series, shunt))
        return series + shunt / 2, floor + LOSS_ERROR * abs(series) + abs(shunt) / 2


def estimate_substations(
    model: GridModel, prepared: PreparedFrame, nodes: Mask, believed: Mask
) -> SubstationFlows:
    """`nodes` are whole buses of the file. `believed` marks the rows whose readings may be used."""
    area = _SubstationModel(model, prepared, nodes)
    sigmas, count = area.add_readings(believed), len(area.unknowns)
    typical = float(np.median(sigmas)) if len(sigmas) else 0.01
    area.add_statuses(STATUS * typical)
    fallible = area.rows.count
    area.add_nodes(LAW * typical)
    losses, (sections, imbalances) = area.add_losses(), area.add_imbalances()
    priors = area.rows.pairs(_each(np.arange(count)), np.zeros(count, complex), PRIOR * typical)
    pattern, jacobian, value, sigma = area.rows.built()
    structure, schedule = analyse(*pattern, count)
    x, share, held = np.zeros((count, 2)), np.ones(len(value)), np.zeros((count, 2), bool)
    for step in range(STEPS):
        value[losses], sigma[losses] = area.losses(x, LAW * typical)
        weight = share / sigma**2
        factor = factorise(structure, schedule, jacobian, weight, held)
        x, fitted = least_squares(structure, factor, jacobian, weight, value)
        size = abs(value - fitted)[:fallible] / sigma[:fallible]
        share[:fallible] = HUBER_SIGMAS / np.maximum(size, HUBER_SIGMAS)
        if step == STEPS - 2:
            share[:fallible] = np.where(size > EXTREME, 1e-6, share[:fallible])
    variance = (
        fitted_variances(structure, schedule, factor, jacobian).of_rows + (LAW * typical) ** 2
    )
    flows, sums = np.full((2, len(area.column), 2), np.nan), np.full((2, len(nodes), 2), np.nan)
    flows[:, area.unknowns] = x, variance[priors]
    sums[:, sections] = fitted[imbalances], variance[imbalances]
    return SubstationFlows(*flows[:, : area.slots], *sums)
