"""The audit of a prepared frame: what its meters see, where they are weak, and what to add."""

import threading

import numpy as np

from gridtrim.engine.adequacy.critical import Redundancy
from gridtrim.engine.adequacy.nominal import linearise_at_file_state, with_settled_analogs
from gridtrim.engine.adequacy.placement import advise
from gridtrim.engine.baddata.subsystems.survey import subsystem_table
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.leverage import leverage
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.runtime.arrays import Ints, grouped
from gridtrim.schemas.audit import DEFAULT_ADVICE, Audit, Island, LeveragePoint, Strength

WEAKEST = 10  # the full table is there too; this is where to look first


def strengths(problem: Problem) -> list[Strength]:
    table = subsystem_table(problem, np.zeros_like(problem.tested))
    return [Strength.model_validate(vars(subsystem)) for subsystem in table]


def audit(model: GridModel, prepared: PreparedFrame, add: int = DEFAULT_ADVICE) -> Audit:
    """`add` is the most meters to advise."""
    prepared = with_settled_analogs(prepared)
    problem = prepared.problem
    live = prepared.observed.live
    observability = prepared.observability
    ids = problem.topology.partition.labels.id
    checks = Redundancy(problem, linearise_at_file_state(model, prepared))
    start, members = grouped(observability.island, int(observability.island.max()) + 1)
    dead = set(ids[~live].tolist())
    energised = [strength for strength in strengths(problem) if strength.buses[0] not in dead]
    return Audit(
        islands=[
            Island(id=k, buses=ids[members[start[k - 1] : start[k]]].tolist())
            for k in range(1, len(start))
        ],
        unobservable_buses=ids[live & (observability.island < 0)].tolist(),
        pseudo_buses=ids[observability.pseudo].tolist(),
        dead_buses=sorted(dead),
        critical_meters=_names(model, problem, checks.critical),
        critical_sets=[_names(model, problem, rows) for rows in checks.sets],
        leverage_points=_leverage_points(model, problem),
        weakest=sorted(energised, key=lambda s: (s.surplus, -len(s.buses)))[:WEAKEST],
        advice=advise(model, prepared, add),
    )


def _names(model: GridModel, problem: Problem, rows: Ints) -> list[str]:
    points = problem.meters.points_of(rows).tolist()
    return [model.points.name[point] for point in dict.fromkeys(points)]


def _leverage_points(model: GridModel, problem: Problem) -> list[LeveragePoint]:
    found = leverage(problem)
    weight, terms = found.weight, problem.meters.terms
    names = [model.points.name[point] for point in terms.point.tolist()]
    rows = np.flatnonzero((weight < 1) & (problem.meters.role == Role.METER))
    return [
        LeveragePoint(
            points=names[terms.start[row] : terms.start[row + 1]],
            statistic=found.statistic[row],
            cutoff=found.cutoff[row],
            weight=weight[row],
        )
        for row in rows[np.argsort(weight[rows], kind="stable")]
    ]


class SharedAudit:
    """One audit, made on request, for all frames with this topology and these available meters."""

    def __init__(self, model: GridModel, prepared: PreparedFrame) -> None:
        self._model, self.prepared, self._lock = model, prepared, threading.Lock()
        self._audit: Audit | None = None

    def __call__(self) -> Audit:
        with self._lock:
            self._audit = self._audit or audit(self._model, self.prepared)
            return self._audit
