"""Run each method on each frame, and keep their scores."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridtrim.engine.problem.estimate import Estimate, Verdict
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas.comparison import Comparison, Standing
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings, Method
from gridtrim.service.comparison.truth import Truth
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import Model
from gridtrim.service.pipeline import Pipeline


class Mark(NamedTuple):
    """One method's figures for one frame. Those that it lacks are NaN."""

    vm_rms: float = np.nan
    va_rms: float = np.nan
    vm_worst: float = np.nan
    va_worst: float = np.nan
    ms: float = np.nan
    not_ok: float = np.nan
    outliers: float = np.nan
    found: float = np.nan
    missed: float = np.nan


def _voltages(model: Model, estimate: Estimate) -> tuple[Floats, Ints]:
    """Those of the file's buses, and their islands. A part that split off is left out."""
    buses, ids = estimate.buses, model.network.buses.id
    _, theirs, ours = np.intersect1d(ids, buses.labels.id, return_indices=True)
    voltages, island = np.full((len(ids), 2), np.nan), np.zeros(len(ids), np.int64)
    voltages[theirs], island[theirs] = np.c_[buses.vm_pu, buses.va_deg][ours], buses.island[ours]
    return voltages, island


def distance(voltages: Floats, island: Ints, target: Floats) -> Floats:
    """(buses that both know, 2). Each island's mean turn is taken out: a reference is a choice."""
    known = np.isfinite(voltages + target).all(axis=1)
    error, island = (voltages - target)[known], island[known]
    turn = np.exp(1j * np.radians(error[:, 1]))
    mean = np.bincount(island, turn.real) + 1j * np.bincount(island, turn.imag)
    error[:, 1] = np.degrees(np.angle(turn * mean[island].conj()))
    return abs(error)


def _mark(model: Model, estimate: Estimate, target: Floats | None, bad: Mask | None) -> Mark:
    named = estimate.points.verdict == Verdict.OUTLIER
    mark = Mark(ms=estimate.timing_ms.total, not_ok=estimate.status != "ok", outliers=named.sum())
    if target is not None and len(error := distance(*_voltages(model, estimate), target)):
        (vm, va), worst = np.sqrt(np.mean(error**2, axis=0)), error.max(axis=0)
        mark = mark._replace(vm_rms=vm, va_rms=va, vm_worst=worst[0], va_worst=worst[1])
    if bad is not None:
        bad = bad & model.points.analog
        mark = mark._replace(found=(named & bad).sum(), missed=(bad & ~named).sum())
    return mark


class Entrant:
    """A method. Whatever goes wrong in it is kept as its trouble, and stops no other."""

    def __init__(self, model: Model, settings: EstimatorSettings) -> None:
        self.method = settings.method
        self.marks: list[Mark] = []
        self.trouble: str | None = None
        self.pipeline: Pipeline | None = None
        try:
            self.pipeline = Pipeline(model, settings)
        except InputError as error:
            self.trouble = error.cause

    def step(self, frame: ClosedFrame) -> Estimate | None:
        if self.pipeline is None:
            return None
        try:
            estimate = self.pipeline.step(frame).estimate
        except Exception as error:
            self.pipeline.forget()
            trouble = f"{type(error).__name__}: {error}"
        else:
            if estimate.status != "failed":
                return estimate
            trouble = " ".join(n.message for n in estimate.warnings if n.code == "failed")
        self.trouble = self.trouble or f"frame {len(self.marks) + 1}: {trouble}"
        return None

    def series(self, figure: str) -> Floats:
        return np.array([getattr(mark, figure) for mark in self.marks], float)

    def standing(self, has_truth: bool) -> Standing:
        def known(figure: str) -> Floats:
            return (values := self.series(figure))[np.isfinite(values)]

        def worst(figure: str) -> float | None:
            return max(known(figure).tolist(), default=None)

        def rms(figure: str) -> float | None:
            return float(np.sqrt(np.mean(values**2))) if len(values := known(figure)) else None

        times = known("ms")
        not_ok, outliers, found, missed = (
            int(known(figure).sum()) for figure in ("not_ok", "outliers", "found", "missed")
        )
        return Standing(
            method=self.method, frames=len(times), failed=len(self.marks) - len(times),
            not_ok=not_ok, vm_rms_pu=rms("vm_rms"), vm_worst_pu=worst("vm_worst"),
            va_rms_deg=rms("va_rms"), va_worst_deg=worst("va_worst"), outliers=outliers,
            found=found if has_truth else None, missed=missed if has_truth else None,
            false=outliers - found if has_truth else None,
            median_ms=float(np.median(times)) if len(times) else None, worst_ms=worst("ms"),
            trouble=self.trouble,
        )  # fmt: skip


class Contest:
    def __init__(
        self,
        model: Model,
        settings: EstimatorSettings,
        methods: Sequence[Method],
        truth: Truth | None,
    ) -> None:
        self._model, self._truth = model, truth
        self._reference: Entrant | None = None
        self.entrants = [
            Entrant(model, settings.model_copy(update={"method": method}))
            for method in dict.fromkeys(methods)
        ]
        if not any(entrant.pipeline for entrant in self.entrants):
            raise InputError(str(self.entrants[0].trouble), "--methods")

    def step(self, frame: ClosedFrame) -> None:
        true = self._truth.at(frame.frame.time) if self._truth else None
        estimates = {entrant: entrant.step(frame) for entrant in self.entrants}
        target, bad = (true.voltages, true.bad) if true else (self._theirs(estimates), None)
        for entrant, estimate in estimates.items():
            entrant.marks.append(_mark(self._model, estimate, target, bad) if estimate else Mark())

    def _theirs(self, estimates: dict[Entrant, Estimate | None]) -> Floats | None:
        """The reference's voltages."""
        self._reference = self._reference or next(filter(estimates.get, estimates), None)
        estimate = estimates[self._reference] if self._reference else None
        return _voltages(self._model, estimate)[0] if estimate else None

    def comparison(self) -> Comparison:
        return Comparison(
            frames=len(self.entrants[0].marks),
            against="truth" if self._truth else "reference",
            reference=self._reference.method if self._reference else None,
            methods=[entrant.standing(self._truth is not None) for entrant in self.entrants],
        )

    def close(self) -> None:
        for entrant in self.entrants:
            if entrant.pipeline:
                entrant.pipeline.close()
