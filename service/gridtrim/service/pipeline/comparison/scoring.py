"""Run several methods on each frame, and score them."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from gridtrim.engine.problem.estimate import Estimate, Verdict
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask
from gridtrim.schemas.comparison import Comparison, Standing
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings, Method
from gridtrim.service.intake.buffer import ClosedFrame
from gridtrim.service.model import LoadedModel
from gridtrim.service.pipeline.comparison.truth import TruthFile
from gridtrim.service.pipeline.pipeline import Pipeline


class FrameScore(NamedTuple):
    """One method's errors, time and outlier counts for one frame. Unknown figures are NaN."""

    vm_rms: float = np.nan
    va_rms: float = np.nan
    vm_worst: float = np.nan
    va_worst: float = np.nan
    ms: float = np.nan
    not_ok: float = np.nan
    outliers: float = np.nan
    found: float = np.nan
    missed: float = np.nan


def _voltages(model: LoadedModel, estimate: Estimate) -> tuple[Floats, Ints]:
    """The voltage and the island of each bus of the network file. Split-off parts are left out."""
    buses, ids = estimate.buses, model.network.buses.id
    _, theirs, ours = np.intersect1d(ids, buses.labels.id, return_indices=True)
    voltages, island = np.full((len(ids), 2), np.nan), np.zeros(len(ids), np.int64)
    voltages[theirs], island[theirs] = np.c_[buses.vm_pu, buses.va_deg][ours], buses.island[ours]
    return voltages, island


def distance(voltages: Floats, island: Ints, target: Floats) -> Floats:
    """The errors in magnitude and angle, at the buses that both sides know.

    The mean angle error of each island is removed, since its angle reference is arbitrary.
    """
    known = np.isfinite(voltages + target).all(axis=1)
    error, island = (voltages - target)[known], island[known]
    turn = np.exp(1j * np.radians(error[:, 1]))
    mean = np.bincount(island, turn.real) + 1j * np.bincount(island, turn.imag)
    error[:, 1] = np.degrees(np.angle(turn * mean[island].conj()))
    return abs(error)


def _score(
    model: LoadedModel, estimate: Estimate, target: Floats | None, bad: Mask | None
) -> FrameScore:
    named = estimate.points.verdict == Verdict.OUTLIER
    score = FrameScore(
        ms=estimate.timing_ms.total, not_ok=estimate.status != "ok", outliers=named.sum()
    )
    if target is not None and len(error := distance(*_voltages(model, estimate), target)):
        (vm, va), worst = np.sqrt(np.mean(error**2, axis=0)), error.max(axis=0)
        score = score._replace(vm_rms=vm, va_rms=va, vm_worst=worst[0], va_worst=worst[1])
    if bad is not None:
        bad = bad & model.points.analog
        score = score._replace(found=(named & bad).sum(), missed=(bad & ~named).sum())
    return score


class ComparedMethod:
    """One method's pipeline, its scores and its first failure. A failure stops no other method."""

    def __init__(self, model: LoadedModel, settings: EstimatorSettings) -> None:
        self.method = settings.method
        self.scores: list[FrameScore] = []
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
            estimate = self.pipeline.replay(frame).estimate
        except Exception as error:
            self.pipeline.forget()
            trouble = f"{type(error).__name__}: {error}"
        else:
            if estimate.status != "failed":
                return estimate
            trouble = " ".join(n.message for n in estimate.warnings if n.code == "failed")
        self.trouble = self.trouble or f"frame {len(self.scores) + 1}: {trouble}"
        return None

    def series(self, figure: str) -> Floats:
        return np.array([getattr(score, figure) for score in self.scores], float)

    def figures(self, has_truth: bool) -> Standing:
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
            method=self.method, frames=len(times), failed=len(self.scores) - len(times),
            not_ok=not_ok, vm_rms_pu=rms("vm_rms"), vm_worst_pu=worst("vm_worst"),
            va_rms_deg=rms("va_rms"), va_worst_deg=worst("va_worst"), outliers=outliers,
            found=found if has_truth else None, missed=missed if has_truth else None,
            false=outliers - found if has_truth else None,
            median_ms=float(np.median(times)) if len(times) else None, worst_ms=worst("ms"),
            trouble=self.trouble,
        )  # fmt: skip


class MethodComparison:
    """The methods that are compared, and the truth or the method that they are scored against."""

    def __init__(
        self,
        model: LoadedModel,
        settings: EstimatorSettings,
        methods: Sequence[Method],
        truth: TruthFile | None,
    ) -> None:
        self._model, self._truth = model, truth
        self._reference: ComparedMethod | None = None
        self.methods = [
            ComparedMethod(model, settings.model_copy(update={"method": method}))
            for method in dict.fromkeys(methods)
        ]
        if not any(compared.pipeline for compared in self.methods):
            raise InputError(str(self.methods[0].trouble), "--methods")

    def step(self, frame: ClosedFrame) -> None:
        true = self._truth.at(frame.frame.time) if self._truth else None
        estimates = {compared: compared.step(frame) for compared in self.methods}
        target, bad = (true.voltages, true.bad) if true else (self._reference_of(estimates), None)
        for compared, estimate in estimates.items():
            score = _score(self._model, estimate, target, bad) if estimate else FrameScore()
            compared.scores.append(score)

    def _reference_of(self, estimates: dict[ComparedMethod, Estimate | None]) -> Floats | None:
        """The reference is the first method that ever gave an estimate."""
        self._reference = self._reference or next(filter(estimates.get, estimates), None)
        estimate = estimates[self._reference] if self._reference else None
        return _voltages(self._model, estimate)[0] if estimate else None

    def comparison(self) -> Comparison:
        return Comparison(
            frames=len(self.methods[0].scores),
            against="truth" if self._truth else "reference",
            reference=self._reference.method if self._reference else None,
            methods=[compared.figures(self._truth is not None) for compared in self.methods],
        )

    def close(self) -> None:
        for compared in self.methods:
            if compared.pipeline:
                compared.pipeline.close()
