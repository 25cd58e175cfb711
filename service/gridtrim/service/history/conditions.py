"""List what is wrong in a frame. Each condition has a key that is stable while it lasts."""

from collections import defaultdict
from collections.abc import Container, Iterator
from itertools import repeat

import numpy as np

from gridtrim.engine.problem.estimate import Cause, Notice, Verdict, ViolationKind
from gridtrim.engine.reporting.notices import DEGRADING
from gridtrim.engine.runtime.arrays import Ints
from gridtrim.schemas.history import MAX_BUSES
from gridtrim.service.history.entry import HistoryEntry
from gridtrim.service.pipeline.overrides import describe_override
from gridtrim.service.results.rows import CAUSES, element_name

Key = tuple[str, object]  # the kind, and what tells it from others of that kind
# Subject, RTU, cause, message, meters and buses. Plain tuples, as a frame may have thousands.
Facts = tuple[str | None, str | None, str | None, str | None, int | None, list[int] | None]
Found = Iterator[tuple[Key, Facts]]

_AREAS = ("breakdown", "failed", "unobservable")


def conditions(entry: HistoryEntry, open_keys: Container[Key]) -> dict[Key, Facts]:
    state, rtu = entry.points, entry.model.points.rtu
    outliers = np.flatnonzero(state.verdict == Verdict.OUTLIER)
    common = outliers[state.cause[outliers] >= Cause.RTU_ZERO]
    found = dict(_failed_rtus(entry, common, outliers))
    found.update(_outliers(entry, outliers[~np.isin(rtu[outliers], rtu[common])]))
    for find in (_silent_rtus, _wrong_statuses, _areas, _degraded, _overrides):
        found.update(find(entry))
    found.update(_violations(entry, open_keys))
    return found


def _violations(entry: HistoryEntry, open_keys: Container[Key]) -> Found:
    """One that is uncertain begins no event, and ends none."""
    network = entry.model.network
    columns = (column.tolist() for column in entry.violations)
    for code, element, row, _, limit, certain, _ in zip(*columns, strict=True):
        kind = ViolationKind(code).name.lower()
        if not certain and (kind, element) not in open_keys:
            continue
        if code == ViolationKind.OVERLOAD:
            name, ends = network.branches.name[row], network.nodes.bus[network.branches.nodes[row]]
            message, buses = (
                f"Branch {name} is over {limit:g} MVA.",
                network.buses.id[ends].tolist(),
            )
        else:
            name, buses = entry.bus_names[row], [element]
            side = "above" if code == ViolationKind.OVERVOLTAGE else "below"
            message = f"Bus {element} ({name}) is {side} {limit:g} pu."
        yield (kind, element), (name, None, None, message, None, buses)


def _degraded(entry: HistoryEntry) -> Found:
    if entry.status == "degraded":
        notices = [notice for notice in entry.warnings if notice.code != "override"]
        notices.sort(key=lambda notice: notice.code not in DEGRADING)
        message, buses = (notices[0].message, notices[0].buses) if notices else (None, ())
        yield ("degraded", None), (None, None, None, message, None, list(buses[:MAX_BUSES]))


def _outliers(entry: HistoryEntry, rows: Ints) -> Found:
    points, nothing = entry.model.points, repeat(None)
    names = list(map(points.name.__getitem__, rows.tolist()))
    rtus = map(points.rtu_names.__getitem__, points.rtu[rows].tolist())
    causes = map(CAUSES.__getitem__, entry.points.cause[rows].tolist())
    facts = zip(names, rtus, causes, nothing, nothing, nothing, strict=False)
    return zip(zip(repeat("outlier"), names), facts, strict=True)


def _failed_rtus(entry: HistoryEntry, common: Ints, outliers: Ints) -> Found:
    points = entry.model.points
    meters = np.bincount(points.rtu[outliers])
    rtus, first = np.unique(points.rtu[common], return_index=True)
    for rtu, cause in zip(rtus.tolist(), entry.points.cause[common[first]].tolist(), strict=True):
        name = points.rtu_names[rtu]
        yield ("rtu_failed", name), (name, name, CAUSES[cause], None, int(meters[rtu]), None)


def _silent_rtus(entry: HistoryEntry) -> Found:
    if all(notice.code != "rtu_silent" for notice in entry.warnings):
        return
    points = entry.model.points
    is_meter = points.analog & ~points.pseudo
    meters = np.bincount(points.rtu, is_meter)
    is_heard = ~np.isnan(entry.frame.values)
    is_heard[entry.frame.forced] = True
    heard = np.bincount(points.rtu, is_meter & is_heard)
    for rtu in np.flatnonzero((meters > 0) & (heard == 0)).tolist():
        name = points.rtu_names[rtu]
        yield ("rtu_silent", name), (name, name, None, None, int(meters[rtu]), None)


def _wrong_statuses(entry: HistoryEntry) -> Found:
    notices = [notice for notice in entry.warnings if notice.code == "wrong_status"]
    for error, notice in zip(entry.topology_errors, notices, strict=True):
        kind, name = error.element_type, element_name(entry.model.network, error)
        key = "wrong_status", (kind, name, error.element)  # names need not be unique
        yield key, (name, None, None, notice.message, None, list(notice.buses))


def _areas(entry: HistoryEntry) -> Found:
    """A warning keeps its `since` while its area shifts. Those that began together are merged."""
    areas: dict[Key, list[Notice]] = defaultdict(list)
    for notice in entry.warnings:
        if notice.code in _AREAS:
            areas[notice.code, notice.since].append(notice)
    for key, (first, *others) in areas.items():
        buses = sorted(set(first.buses).union(*(notice.buses for notice in others)))
        more = f" Other places like it: {len(others)}." if others else ""
        yield key, (None, None, None, first.message + more, None, buses[:MAX_BUSES])


def _overrides(entry: HistoryEntry) -> Found:
    for override in entry.overrides:
        rtu = override.target if override.action == "disable_rtu" else None
        facts = override.target, rtu, override.action, describe_override(override), None, None
        yield ("override", (override.id, override.since)), facts
