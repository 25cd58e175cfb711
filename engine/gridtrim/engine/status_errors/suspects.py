"""The statuses that could explain a frame's outliers, by the meters on and around them."""

import numpy as np

from gridtrim.engine.measurements.energised import FLOWING
from gridtrim.engine.measurements.meters import Role
from gridtrim.engine.network.model import Network
from gridtrim.engine.problem.history import certain
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.problem.thresholds import LARGE_JUMP, YOUNG
from gridtrim.engine.runtime.arrays import Floats, Ints, Mask, rows_of, spans
from gridtrim.engine.topology.cycles import hops_from

REACH = 3  # branches between a wrong status and the nearest meter that it gets blamed
LOADED = 5.0  # sigmas from zero, at which a flow meter shows its branch closed


def disconnected_parts(model: GridModel, prepared: PreparedFrame) -> Ints:
    """Generators and loads that the statuses disconnect, while a meter of their own reads power."""
    parts, attached = model.parts, prepared.topology.sections.attached
    if attached.all():
        return parts.node[:0]
    alone = np.flatnonzero(np.diff(parts.start) == 1)
    flowing = alone[
        (abs(prepared.values[alone]) > FLOWING * prepared.sigmas[alone])
        & ~model.points.pseudo[alone]
    ]
    part = parts.covered[parts.start[flowing]]
    return np.unique(part[~attached[parts.node[part]]])


def suspect_buses(model: GridModel, solved: SolvedFrame, everything: bool) -> Ints:
    """Buses with a misfit that a meter's own jump does not explain.

    Outliers that an earlier frame looked into count only if `everything` is asked for.
    """
    prepared, outcome, history = solved.prepared, solved.outcome, solved.start.history
    problem, fit = prepared.problem, outcome.fit
    observed, meters = prepared.observed, prepared.meters
    is_plain = observed.is_complete and observed.live is observed.sourced
    if is_plain and not (len(outcome.unresolved) or np.count_nonzero(fit.excluded)):
        return outcome.unresolved
    found = [
        meters.bus[outcome.unresolved],
        observed.topology.partition.bus_of_node[
            model.parts.node[disconnected_parts(model, prepared)]
        ],
    ]
    if observed.live is not observed.sourced:
        found.append(np.flatnonzero(observed.live & ~observed.sourced))
    rows = np.flatnonzero(
        fit.excluded
        if observed.available.all()
        else fit.excluded | (prepared.readings.impossible & observed.live[meters.bus])
    )
    age = history.age[rows]
    is_open = ~outcome.clear[rows] & ((age <= YOUNG) | solved.start.has_changed(meters.bus[rows]))
    if len(rows := rows if everything else rows[(age == 0) | is_open]):
        noise = problem.sigma[rows] * outcome.scale
        jump = (problem.value[rows] - history.trusted[rows]) / noise
        plain = certain(
            fit.excluded[rows],
            jump,
            fit.residual[rows] / noise,
            fit.normalised[rows] / outcome.scale,
        )
        # A flow that starts on an open line looks like any other jump, and so may one that stops.
        starts = fit.quantities[meters.quantity[rows]] == 0
        stops = meters.is_flow[rows] & (abs(problem.value[rows]) < LOADED * noise)
        found.append(meters.bus[rows[~plain | starts | stops]])
    return np.concatenate(found)


def _proven_closed(solved: SolvedFrame, everything: bool, buses: Ints) -> Mask:
    """Branches with a believed meter that shows a flow, or whose meters show none that stopped.

    Only the meters at these buses are looked at.
    """
    prepared, problem = solved.prepared, solved.prepared.problem
    meters = problem.meters
    rows = spans(meters.bus_start, buses)
    rows = rows[problem.tested[rows] & meters.is_flow[rows]]
    branch, active = meters.terminal[rows] // 2, meters.is_active[rows]
    value, noise = problem.value[rows], problem.sigma[rows] * solved.outcome.scale
    count, out = len(prepared.topology.joined), solved.outcome.fit.excluded[rows]
    # A line that is open at one end still carries its charging, so only P proves anything.
    proven = np.bincount(branch, (abs(value) > LOADED * noise) & ~out & active, count) > 0
    if everything:
        return proven
    change = abs(value - solved.start.history.trusted[rows])
    stopped = (abs(value) < LOADED * noise) & ~(change < LOADED * noise)
    idle = (np.bincount(branch, minlength=count) > 0) & (np.bincount(branch, stopped, count) == 0)
    # A line that was idle all along matters only as the flows around it grow, and that is no jump.
    history, fresh = solved.start.history, np.flatnonzero(solved.outcome.fit.excluded)
    jump = abs(problem.value[fresh] - history.trusted[fresh]) / problem.sigma[fresh]
    if len(crept := fresh[(history.age[fresh] == 0) & (jump < LARGE_JUMP * solved.outcome.scale)]):
        topology = prepared.topology
        idle &= ~topology.near(meters.bus[crept], REACH)[topology.incidence.bus[0::2]]
    proven |= idle
    return proven


def _change_times(model: GridModel, prepared: PreparedFrame) -> Floats:
    changed = np.full(len(prepared.reported), -np.inf)
    times = prepared.frame.sampled[model.statuses.point]
    ever = rows_of(times > -np.inf)
    np.maximum.at(changed, model.statuses.slot[ever], times[ever])
    return changed


def _latest_within(network: Network, times: Floats, hops: int) -> Floats:
    """For each bus of the file, the latest of these times within so many branches."""
    ends, latest = network.nodes.bus[network.branches.nodes], times.copy()
    for _ in range(hops):
        np.maximum.at(latest, ends.ravel(), latest[ends[:, ::-1].ravel()])
    return latest


def _lagging_buses(model: GridModel, prepared: PreparedFrame, changed: Floats, read: Mask) -> Mask:
    """Buses of the file whose power readings all date from before a switching in their area."""
    network, home = model.network, prepared.topology.partition.home
    switched, newest = np.full((2, len(network.buses.id)), -np.inf)
    np.maximum.at(switched, network.nodes.bus[model.statuses.nodes[:, 0]], changed)
    np.maximum.at(newest, home[prepared.meters.bus[read]], prepared.readings.sampled[read])
    newest = np.where(newest > -np.inf, newest, _latest_within(network, newest, REACH))
    return newest < _latest_within(network, switched, 2 * REACH)


def outdated_slots(model: GridModel, prepared: PreparedFrame, slots: Ints) -> Mask:
    """Statuses whose analogs were read before they, or others nearby, changed.

    Those are never overruled: toggling a neighbour could undo a real switching just as well.
    """
    statuses, meters, topology = (model.statuses, prepared.meters, prepared.topology)
    changed = _change_times(model, prepared)
    read = (meters.role == Role.METER) & meters.is_power & ~np.isnan(prepared.readings.value)
    sampled = np.where(read, prepared.readings.sampled, np.inf)
    if sampled.min(initial=np.inf) >= changed.max():
        return np.zeros(len(slots), bool)
    at_bus, on_branch = np.full(len(topology.island), np.inf), np.full(len(changed), np.nan)
    np.minimum.at(at_bus, meters.bus, sampled)
    flows = meters.is_flow & read
    for end in (0, 1):
        np.fmax.at(on_branch, meters.terminal[flows] ^ end, sampled[flows])
    nearby = at_bus[topology.partition.bus_of_node[statuses.nodes[slots]]].min(axis=1)
    outdated: Mask = np.where(np.isnan(on_branch[slots]), nearby, on_branch[slots]) < changed[slots]
    lagging = _lagging_buses(model, prepared, changed, read)
    outdated |= lagging[model.network.nodes.bus[statuses.nodes[slots]]].all(axis=1)
    return outdated


def has_just_settled(model: GridModel, prepared: PreparedFrame) -> bool:
    """Whether readings that were too old to test a changed status may have arrived since."""
    changed = prepared.frame.sampled[model.statuses.point]
    return bool(prepared.ageing and (changed > prepared.frame.time - 2 * model.settle_s).any())


def doubted_corrections(model: GridModel, solved: SolvedFrame, everything: bool) -> Ints:
    """Overruled statuses to test again, because a misfit or a switching is near them."""
    prepared, topology = solved.prepared, solved.prepared.topology
    slots = prepared.overruled().slots
    if len(slots) and not everything:
        at = topology.partition.bus_of_node[model.statuses.nodes]
        recent = _change_times(model, prepared) >= prepared.frame.time - model.settle_s
        buses = np.r_[suspect_buses(model, solved, False), at[recent].ravel()]
        slots = slots[topology.near(buses, REACH)[at[slots]].any(axis=1)] if len(buses) else buses
    return slots[~outdated_slots(model, prepared, slots)] if len(slots) else slots


def suspect_slots(model: GridModel, solved: SolvedFrame, everything: bool) -> tuple[Ints, Ints]:
    """Entries of the status vector, and how many branches each is from the nearest suspect bus."""
    prepared, statuses, topology = (solved.prepared, model.statuses, solved.prepared.topology)
    if not len(buses := suspect_buses(model, solved, everything)):
        return buses, buses
    hops = hops_from(topology.incidence, np.ones(len(topology.joined), bool), buses, REACH + 1)
    near = rows_of(hops <= REACH + 1)
    hops = np.minimum(*hops[topology.partition.bus_of_node][statuses.nodes.T])
    suspect = (hops <= REACH) & statuses.switchable
    # The switches in series with such a branch are closed too. The substation estimate finds that.
    proven = np.repeat(_proven_closed(solved, everything, near) & topology.joined, 2)
    suspect[: len(proven)] &= ~proven
    if len(slots := np.flatnonzero(suspect)):
        slots = slots[~outdated_slots(model, prepared, slots)]
    return slots, hops[slots]
