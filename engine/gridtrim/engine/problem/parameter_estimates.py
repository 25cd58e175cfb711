"""The parameters in use, and the errors found in them, from frame to frame."""

from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gridtrim.engine.problem.parameters import ParameterTable
from gridtrim.engine.runtime.arrays import Floats, Mask

CONSISTENT = 4.0  # standard deviations, within which two estimates are of the same value
FADING = 0.9  # of the earlier estimates' weight, at each new one: lines warm up and cool down


@dataclass(frozen=True)
class ParameterFinding:
    """A parameter that the meters contradict."""

    parameter: int
    value: float
    sigma: float  # of the best single estimate: meters' biases do not average out
    weight: float  # of all the estimates in `value`
    since: float
    is_confirmed: bool
    alternatives: tuple[int, ...]  # parameters that explain the readings as well
    blamed: tuple[int, ...]  # keys of the rows that are outliers unless it is corrected

    @property
    def suspects(self) -> list[int]:
        return [self.parameter, *self.alternatives]

    def agrees_with(self, other: "ParameterFinding") -> bool:
        if self.parameter != other.parameter:
            return self.parameter in other.alternatives or other.parameter in self.alternatives
        return bool(abs(self.value - other.value) < CONSISTENT * np.hypot(self.sigma, other.sigma))

    def after(self, old: "ParameterFinding") -> "ParameterFinding":
        """Joined with an earlier one that agrees (Monticelli 2000, section X)."""
        new = replace(self, since=old.since, is_confirmed=True)
        if self.parameter != old.parameter:
            return new
        weight = self.weight + FADING * old.weight
        value = old.value + (self.value - old.value) * self.weight / weight
        return replace(new, value=value, weight=weight, sigma=min(self.sigma, old.sigma))


class ParameterDoubt(NamedTuple):
    """A move of a tap, phase shifter or shunt that is about as likely as bad meters are."""

    parameter: int
    value: float
    blamed: tuple[int, ...]  # keys of the rows that are left out, and would fit
    buses: tuple[int, ...]  # keys of those whose estimate it would change
    is_tie: bool  # the meters are hardly likelier to be wrong


class ReadingWindow(NamedTuple):
    """The sum of the readings since the parameters were last tested."""

    frames: int
    total: Floats  # of each row's readings; NaN if it missed a frame
    excluded: Mask  # in any of them
    until: float  # the field time at which it is judged


@dataclass(frozen=True)
class ParameterEstimates:
    """Every parameter's given and corrected value, and the evidence gathered so far."""

    given: Floats  # every parameter, by the file and each tap's last usable reading
    used: Floats  # the same, with the corrections. Both are the table's `file` until they differ
    findings: tuple[ParameterFinding, ...] = ()
    window: ReadingWindow | None = None
    doubts: tuple[ParameterDoubt, ...] = ()

    def corrections(self, setting: str) -> dict[int, ParameterFinding]:
        return {f.parameter: f for f in self.findings if is_applied(f, setting)}


def is_applied(finding: ParameterFinding, setting: str) -> bool:
    return setting == "correct" and finding.is_confirmed and not finding.alternatives


def with_corrections(
    table: ParameterTable,
    estimates: ParameterEstimates,
    findings: tuple[ParameterFinding, ...],
    setting: str,
) -> ParameterEstimates:
    applied = [finding for finding in findings if is_applied(finding, setting)]
    used = estimates.given.copy() if applied else estimates.given
    for finding in applied:
        used[finding.parameter] = table.position(finding.parameter, finding.value)
    return replace(estimates, used=used, findings=findings)


def saved_estimates(
    table: ParameterTable, estimates: ParameterEstimates
) -> tuple[dict[str, Any], dict[str, Any]]:
    """For a saved state's header, and its arrays."""
    header: dict[str, Any] = {"findings": [astuple(finding) for finding in estimates.findings]}
    header["doubts"] = estimates.doubts
    named = {"given": estimates.given, "used": estimates.used}
    arrays: dict[str, Any] = {name: v for name, v in named.items() if v is not table.file}
    if (window := estimates.window) is not None:
        header |= {"window": window.frames, "window_until": window.until}
        arrays |= {"window_total": window.total, "window_excluded": window.excluded}
    return header, arrays


def restored_estimates(
    table: ParameterTable, header: dict[str, Any], arrays: dict[str, Any]
) -> ParameterEstimates:
    """States of earlier releases lack some or all of this, and the shunts' parameters."""

    def frozen(parts: list[Any]) -> Any:
        return (tuple(part) if isinstance(part, list) else part for part in parts)

    findings = tuple(ParameterFinding(*frozen(parts)) for parts in header.get("findings", ()))
    doubts = tuple(ParameterDoubt(*frozen(parts)) for parts in header.get("doubts", ()))
    window = None
    if "window" in header:
        sums = header["window"], arrays["window_total"], arrays["window_excluded"]
        window = ReadingWindow(*sums, header.get("window_until", header["time"]))
    given, used = (
        np.r_[arrays[name], table.file[len(arrays[name]) :]] if name in arrays else table.file
        for name in ("given", "used")
    )
    return ParameterEstimates(given, used, findings, window, doubts)
