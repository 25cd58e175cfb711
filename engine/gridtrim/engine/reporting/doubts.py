"""Warnings that say where not to trust the estimate, and why."""

import numpy as np

from gridtrim.engine.baddata.subsystems.survey import (
    metering_of,
    subsystem_buses,
    subsystems_at,
    survey,
)
from gridtrim.engine.problem.estimate import Estimate, PointState, Verdict
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import Doubt, Outcome, SolvedFrame
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.tracking import TrackingState, settled_outliers
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.reporting.state import unphysical
from gridtrim.engine.runtime.arrays import Ints, rows_of
from gridtrim.engine.runtime.wording import listed

UNSEARCHED_HOPS = 2  # branches over which an error that is still in the fit may bend it
MOST_UNSEARCHED = 20  # doubts
MOSTLY = 0.5  # of an island: where more is unexplained, the rest has nothing firm to hold it
STILL_MOVING = 1.0  # sigmas in the last step of a fit that did not converge
MOST_ALTERNATIVES = 3  # described in one warning
FEWEST_FOR_BREAKDOWN = 2  # one bad meter that cannot be pinned is an ambiguity, not a breakdown
FEWEST_ON_ONE_BRANCH = 3  # and so are two, if the doubt reaches no further than a single branch


def _names(model: GridModel, prepared: PreparedFrame, rows: Ints) -> str:
    return listed(model.points.name[k] for k in prepared.meters.points_of(rows))


def _group_name(model: GridModel, prepared: PreparedFrame, group: int) -> str:
    rtus = model.points.rtu_names
    if group < len(rtus):
        return f"RTU {rtus[group]} has failed"
    bus = prepared.topology.partition.labels.named(np.array([group - len(rtus)]))
    return f"{bus} has a load that the model lacks"


def _describe(model: GridModel, prepared: PreparedFrame, doubt: Doubt) -> str:
    chosen = _names(model, prepared, doubt.chosen)
    alternatives = _names(model, prepared, doubt.alternatives)
    if doubt.blind_group >= 0:
        failure = _group_name(model, prepared, doubt.blind_group)
        return f"{failure}, and no other meter sees all that it did"
    if doubt.alternative_group >= 0:
        other = _group_name(model, prepared, doubt.alternative_group)
    else:
        other = f"the error is in {alternatives}" if alternatives else "the readings are right"
    if not chosen:
        return (
            f"the estimate may rest on an error in {alternatives}"
            if alternatives
            else f"perhaps {other}"
        )
    return f"the estimate leaves out {chosen}, but it is about as likely that {other}"


def _clusters(bus: Ints, doubts: list[Doubt]) -> list[tuple[Ints, list[Doubt]]]:
    """Doubts that share a bus are one warning."""
    clusters: dict[int, tuple[set[int], list[Doubt]]] = {}
    owner: dict[int, int] = {}
    for k, doubt in enumerate(doubts):
        buses, members = set(bus[np.r_[doubt.affected, doubt.alternatives]].tolist()), [doubt]
        for other in sorted({owner[b] for b in buses if b in owner}):
            more_buses, more_members = clusters.pop(other)
            buses, members = buses | more_buses, more_members + members
        clusters[k] = buses, members
        owner |= dict.fromkeys(buses, k)
    return [(np.array(sorted(buses)), members) for buses, members in clusters.values()]


def _beyond_tolerance(
    prepared: PreparedFrame, outcome: Outcome, buses: Ints, doubts: list[Doubt]
) -> str:
    """How a subsystem here has more bad meters than it tolerates; empty if none has."""
    problem, topology = prepared.problem, prepared.topology
    chosen = {row for doubt in doubts for row in doubt.chosen.tolist()}
    if len(chosen) < FEWEST_FOR_BREAKDOWN:
        return ""
    here = np.bincount(buses, minlength=len(topology.island)) > 0
    owners = subsystems_at(topology.incidence, topology.cover, topology.subsystems, here)
    counts = survey(
        metering_of(problem, problem.tested), topology.cover, owners, outcome.fit.excluded
    )
    bad, bearable = counts[:, :, 2], np.maximum(counts[:, :, 1], 0) // 2
    fewest = FEWEST_FOR_BREAKDOWN if len(buses) > 2 else FEWEST_ON_ONE_BRANCH
    excess = (bad - bearable) * (bad >= fewest)
    if not (excess > 0).any():
        return ""
    worst = np.unravel_index(np.argmax(excess), excess.shape)
    place = topology.partition.labels.named(subsystem_buses(problem, owners[worst[0]]))
    return (
        f"The subsystem of {place} has {bad[worst]} bad "
        f"{'PQ'[worst[1]]} meters, and can outvote {bearable[worst]}. "
    )


def _in_question(prepared: PreparedFrame, doubt: Doubt) -> Ints:
    """The meters on which a doubt turns. For a zero injection, those that contradict it."""
    rows: Ints = np.r_[doubt.chosen, doubt.alternatives]
    return doubt.affected if prepared.problem.layout.is_zero[rows].all() else rows


def _alternatives(
    model: GridModel, prepared: PreparedFrame, outcome: Outcome, verdict: Ints, notices: Notices
) -> None:
    bus, listed_doubts = prepared.meters.bus, outcome.doubts
    if len(listed_doubts) > MOST_UNSEARCHED:  # they say nothing more where the budget ran out
        is_cut = notices.buses_with("search_budget")
        listed_doubts = [
            d for d in listed_doubts if not is_cut[bus[np.r_[d.seed, d.affected]]].all()
        ]
    for buses, doubts in _clusters(bus, listed_doubts):
        distinct = {frozenset(doubt.chosen.tolist()): doubt for doubt in doubts[::-1]}
        reasons = "; ".join(
            _describe(model, prepared, d) for d in list(distinct.values())[:MOST_ALTERNATIVES]
        )
        message = f"Do not trust {notices.place(buses)}: {reasons}."
        if prepared.settling is not None and all(
            prepared.settling.stale[_in_question(prepared, d)].any() for d in doubts
        ):
            notices.add(
                "settling",
                f"Readings at {notices.place(buses)} are older than a status change.",
                buses,
            )
            continue
        excess = _beyond_tolerance(prepared, outcome, buses, doubts)
        notices.add("breakdown" if excess else "ambiguous", excess + message, buses)
        rows = np.unique(np.concatenate([np.r_[d.chosen, d.alternatives] for d in doubts]))
        if len(blamed := rows[outcome.fit.excluded[rows]]):
            notices.hold(blamed, rows[verdict[rows] == Verdict.QUESTIONABLE])


def unconverged_buses(prepared: PreparedFrame, outcome: Outcome) -> Ints:
    problem, fit = prepared.problem, outcome.fit
    if fit.converged:
        return np.zeros(0, np.int64)
    moving = (
        problem.observability.used
        & ~fit.excluded
        & ~(abs(fit.moved) < STILL_MOVING * problem.sigma)
    )
    return np.unique(problem.meters.bus[moving])


def _unphysical(model: GridModel, prepared: PreparedFrame, outcome: Outcome) -> Ints:
    observed, shift = prepared.observed, model.network.branches.shift_rad
    return rows_of(
        unphysical(
            observed.topology.incidence, observed.observability.seen, shift, outcome.fit.state
        )
    )


def needs_cold_start(model: GridModel, solved: SolvedFrame, estimate: Estimate) -> bool:
    """Whether the start may be to blame: the equations have solutions that no grid can be in."""
    if (
        estimate.status not in ("breakdown", "failed")
        or solved.start.is_cold
        or solved.outcome.is_hopeless
    ):
        return False
    outcome = solved.outcome
    return not outcome.fit.converged or len(_unphysical(model, solved.prepared, outcome)) > 0


def warn_of_doubts(
    model: GridModel,
    prepared: PreparedFrame,
    outcome: Outcome,
    verdict: Ints,
    points: PointState,
    notices: Notices,
) -> None:
    """`verdict` runs over the rows."""
    meters = prepared.meters
    _alternatives(model, prepared, outcome, verdict, notices)
    if len(rows := outcome.unresolved):
        buses, names = meters.bus[rows], _names(model, prepared, rows)
        notices.add(
            "breakdown",
            f"Do not trust {notices.place(buses)}: no explanation makes {names} fit.",
            buses,
        )
    if len(buses := unconverged_buses(prepared, outcome)):
        notices.add(
            "breakdown",
            f"Do not trust {notices.place(buses)}: the fit does not converge there.",
            buses,
        )
    if len(buses := _unphysical(model, prepared, outcome)):
        notices.add(
            "breakdown",
            f"Do not trust {notices.place(buses)}: no running grid can be in the state that fits.",
            buses,
        )
    sums = meters.sums
    for row in (
        sums[(outcome.fit.excluded | prepared.readings.impossible)[sums]] if len(sums) else ()
    ):
        members = meters.points_of(np.array([row]))
        if len(members := members[points.verdict[members] == Verdict.QUESTIONABLE]):
            names = listed(model.points.name[k] for k in members)
            notices.add(
                "ambiguous",
                f"One of {names} is wrong. Their sum is left out.",
                meters.bus[row : row + 1],
            )


def warn_of_unsearched(
    prepared: PreparedFrame, outcome: Outcome, previous: TrackingState | None, statuses: Ints,
    notices: Notices,
) -> None:  # fmt: skip
    """Doubt whatever the frame's budget did not reach. `statuses` are the buses of untried ones."""
    topology, estimated = prepared.topology, prepared.observability.island >= 0
    if outcome.is_hopeless:
        buses = rows_of(estimated)
        message = (
            f"Do not trust {notices.place(buses)}: too many readings fit no state of the grid."
        )
        notices.add("breakdown", message, buses)
        return
    if not len(buses := np.r_[prepared.meters.bus[outcome.unsearched], statuses]):
        return
    near = topology.near(buses, UNSEARCHED_HOPS)
    if len(statuses):  # any new outlier may yet turn out to be a wrong status beside it
        is_new = outcome.fit.excluded & ~settled_outliers(prepared, previous)
        near |= topology.near(prepared.meters.bus[is_new], 1)
    for island in np.unique(topology.island[buses]):
        own = topology.island == island
        near[own] |= near[own].mean() > MOSTLY
    if len(buses := rows_of(near & estimated)):
        place = notices.place(buses)
        notices.add(
            "ambiguous", f"Do not trust {place}: readings there are still to be explained.", buses
        )
        notices.add(
            "search_budget",
            f"The frame's budget ran out at {place}. The next frame goes on.",
            buses,
        )


def warn_of_unfinished(prepared: PreparedFrame, outcome: Outcome, notices: Notices) -> None:
    """A search that was cut short matters only where it leaves a doubt."""
    buses = prepared.meters.bus[outcome.unfinished]
    if len(buses) and len(
        buses := buses[(notices.doubted & ~notices.buses_with("search_budget"))[buses]]
    ):
        message = (
            f"The search at {notices.place(buses)} stopped before it had tried every explanation."
        )
        notices.add("search_budget", message, buses)
