"""What is remembered of the parameters from frame to frame."""

from dataclasses import astuple, dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from gridtrim.engine.arrays import Floats, Mask
from gridtrim.engine.parameters.table import Table

CONSISTENT = 4.0  # standard deviations, within which two estimates are of the same value
FADING = 0.9  # of the earlier estimates' weight, at each new one: lines warm up and cool down


@dataclass(frozen=True)
class Finding:
    """A parameter that the meters contradict."""

    parameter: int
    value: float
    sigma: float  # of the best single estimate: meters' biases do not average out
    weight: float  # of all the estimates in `value`
    since: float
    is_confirmed: bool
    rivals: tuple[int, ...]  # parameters that explain the readings as well
    blamed: tuple[int, ...]  # keys of the rows that are outliers unless it is corrected

    @property
    def suspects(self) -> list[int]:
        return [self.parameter, *self.rivals]

    def agrees_with(self, other: "Finding") -> bool:
        if self.parameter != other.parameter:
            return self.parameter in other.rivals or other.parameter in self.rivals
        return bool(abs(self.value - other.value) < CONSISTENT * np.hypot(self.sigma, other.sigma))

    def after(self, old: "Finding") -> "Finding":
        """Joined with an earlier one that agrees (Monticelli 2000, section X)."""
        new = replace(self, since=old.since, is_confirmed=True)
        if self.parameter != old.parameter:
            return new
        weight = self.weight + FADING * old.weight
        value = old.value + (self.value - old.value) * self.weight / weight
        return replace(new, value=value, weight=weight, sigma=min(self.sigma, old.sigma))


class Window(NamedTuple):
    """The frames since the parameters were last judged."""

    frames: int
    total: Floats  # of each row's readings; NaN if it missed a frame
    excluded: Mask  # in any of them


@dataclass(frozen=True)
class Memory:
    given: Floats  # every parameter, by the file and each tap's last usable reading
    used: Floats  # the same, with the corrections. Both are `Table.file` itself until they differ
    findings: tuple[Finding, ...] = ()
    window: Window | None = None


def is_applied(finding: Finding, setting: str) -> bool:
    return setting == "correct" and finding.is_confirmed and not finding.rivals


def remembered(table: Table, given: Floats, findings: tuple[Finding, ...], setting: str) -> Memory:
    applied = [finding for finding in findings if is_applied(finding, setting)]
    used = given.copy() if applied else given
    for finding in applied:
        used[finding.parameter] = table.position(finding.parameter, finding.value)
    return Memory(given, used, findings)


def saved_memory(table: Table, memory: Memory) -> tuple[dict[str, Any], dict[str, Any]]:
    """For a saved state's header, and its arrays."""
    header: dict[str, Any] = {"findings": [astuple(finding) for finding in memory.findings]}
    named = {"given": memory.given, "used": memory.used}
    arrays: dict[str, Any] = {name: v for name, v in named.items() if v is not table.file}
    if (window := memory.window) is not None:
        header["window"] = window.frames
        arrays |= {"window_total": window.total, "window_excluded": window.excluded}
    return header, arrays


def restored_memory(table: Table, header: dict[str, Any], arrays: dict[str, Any]) -> Memory:
    """A state from before parameters were estimated has none of this."""
    findings = tuple(
        Finding(*(tuple(part) if isinstance(part, list) else part for part in parts))  # type: ignore[arg-type]
        for parts in header.get("findings", ())
    )
    window = None
    if "window" in header:
        window = Window(header["window"], arrays["window_total"], arrays["window_excluded"])
    return Memory(arrays.get("given", table.file), arrays.get("used", table.file), findings, window)
