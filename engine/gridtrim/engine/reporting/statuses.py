"""Report the statuses that the analogs contradict, and those that they cannot decide."""

from itertools import chain

import numpy as np

from gridtrim.engine.measurements.energised import FLOWING
from gridtrim.engine.network.model import Network
from gridtrim.engine.network.quantities import injection_of
from gridtrim.engine.problem.estimate import TopologyError
from gridtrim.engine.problem.model import GridModel
from gridtrim.engine.problem.outcome import SolvedFrame
from gridtrim.engine.problem.prepared import PreparedFrame
from gridtrim.engine.reporting.notices import Notices
from gridtrim.engine.runtime.arrays import Ints, Mask, rows_of, same
from gridtrim.engine.runtime.wording import listed
from gridtrim.engine.status_errors.search import StatusReview
from gridtrim.engine.status_errors.suspects import LOADED

BRANCH_STATES = ("open", "open_to", "open_from", "closed")  # by from_closed + 2 * to_closed
WORDS = {"open_to": "open at its to end", "open_from": "open at its from end"}


def _element(network: Network, slot: int) -> tuple[str, int, str]:
    """Its type, row and name."""
    terminals, switches = network.branches.closed.size, len(network.switches.closed)
    if slot < terminals:
        return "branch", slot // 2, network.branches.name[slot // 2]
    if (row := slot - terminals) < switches:
        return "switch", row, network.switches.name[row]
    return "shunt", row - switches, network.shunts.name[row - switches]


def _state(network: Network, closed: Mask, slot: int) -> str:
    if slot < network.branches.closed.size:
        return BRANCH_STATES[closed[slot & ~1] + 2 * closed[slot | 1]]
    return "closed" if closed[slot] else "open"


def _one_each(network: Network, slots: Ints) -> list[int]:
    return list({_element(network, slot)[:2]: slot for slot in slots.tolist()}.values())


def _clause(network: Network, closed: Mask, slot: int) -> str:
    (kind, _, name), state = _element(network, slot), _state(network, closed, slot)
    return f"{kind} {name} is {WORDS.get(state, state)}"


def _ends(model: GridModel, prepared: PreparedFrame, slots: list[int]) -> Ints:
    return prepared.topology.partition.bus_of_node[model.statuses.nodes[slots]].ravel()


def warn_of_ties(
    model: GridModel, prepared: PreparedFrame, review: StatusReview, notices: Notices
) -> None:
    for tie in review.ties:
        if not len(tie.buses):
            continue
        closed = review.best.prepared.topology.closed.copy()
        closed[list(tie.slots)] ^= True
        slots = _one_each(model.network, np.array(tie.slots))
        other = listed(_clause(model.network, closed, slot) for slot in slots)
        buses = np.r_[
            prepared.topology.partition.bus_of_node[tie.buses], _ends(model, prepared, slots)
        ]
        notices.add(
            "ambiguous",
            f"Do not trust {notices.place(buses)}: it is about as likely that {other}.",
            buses,
        )
        notices.hold()


def warn_of_idle_leaves(
    model: GridModel, solved: SolvedFrame, review: StatusReview, notices: Notices
) -> None:
    """While breakers open unreported, a bus whose power has stopped may be dead and not idle.

    One that a correction has left on a single branch may as well hang from the other.
    """
    prepared, fit = solved.prepared, solved.outcome.fit
    problem, meters, overruled = prepared.problem, prepared.meters, prepared.overruled()
    if overruled.closed.all() and not len(review.untried):
        return
    topology, believed = problem.topology, problem.tested & ~fit.excluded
    n, ends = len(topology.island), topology.incidence.bus
    is_blind = (np.bincount(ends, np.repeat(topology.joined, 2), n) == 1) & prepared.observed.live
    has_voltage = np.bincount(meters.bus[believed & meters.is_voltage], minlength=n) > 0
    is_blind &= ~has_voltage
    has_stopped = abs(solved.start.history.trusted) > FLOWING * problem.sigma
    has_stopped &= believed & meters.is_active & (abs(problem.value) < LOADED * problem.sigma)
    rows = rows_of(has_stopped)
    near = meters.bus[rows]
    far = np.where(meters.is_flow[rows], ends[meters.terminal[rows] ^ 1], near)
    cut = topology.partition.bus_of_node[model.statuses.nodes[overruled.slots[~overruled.closed]]]
    idle = cut[abs(fit.quantities[injection_of(n, cut, 0)]) < LOADED * meters.best_sigma[cut]]
    leaves, near = np.r_[np.where(is_blind[far], far, near), idle], np.r_[near, idle]
    if (chosen := is_blind[leaves]).any():
        message = (
            f"Do not trust {notices.place(leaves[chosen])}: its power has stopped, and no meter "
            "tells which of its branches are open."
        )
        # Among several unreported openings, the bus beside it may be part of the same one.
        is_single = len(np.unique(model.statuses.source[overruled.slots])) == 1
        is_sure = has_voltage[near] & (is_single and not len(review.untried))
        notices.add("ambiguous", message, np.r_[leaves[chosen], near[chosen & ~is_sure]])


def status_errors(
    model: GridModel, prepared: PreparedFrame, review: StatusReview, notices: Notices
) -> tuple[TopologyError, ...]:
    """`prepared` is the one that is published. The review's best may be only reported."""
    network, closed, errors = model.network, review.best.prepared.topology.closed, []
    if same(closed, prepared.reported):
        return ()
    wrong, forced = (
        np.flatnonzero(closed != prepared.reported),
        model.statuses.forced(prepared.frame),
    )
    for slot in _one_each(network, wrong):
        applied = bool(closed[slot] == prepared.topology.closed[slot])
        kind, row, _ = _element(network, slot)
        reported, estimated = (_state(network, each, slot) for each in (prepared.reported, closed))
        buses = _ends(model, prepared, [slot])
        is_broken = notices.in_breakdown(buses)
        swaps = [swap for swap in review.alternatives if slot in swap and not is_broken]
        others = _one_each(network, np.setdiff1d(np.array(list(chain(*swaps)), np.int64), wrong))
        elements = [_element(network, other) for other in others]
        alternatives = tuple((other_kind, other_row + 1) for other_kind, other_row, _ in elements)
        certain = not (is_broken or others)
        errors.append(
            TopologyError(
                kind,
                row + 1,
                reported,
                estimated,
                applied,
                certain,
                alternatives,
                bool(slot in forced),
            )
        )
        message = (
            f"The meters {'show' if certain else 'suggest'} that {_clause(network, closed, slot)}, "
        )
        source = "an operator's override forces it" if slot in forced else "its status is"
        message += f"but {source} {WORDS.get(reported, reported)}."
        if others:
            names = listed(name for *_, name in elements)
            message += f" The wrong status may instead be that of {names}."
        message += " Too much is wrong there to be sure." * is_broken
        notices.add("wrong_status", message, buses)
        if not applied:
            buses = np.flatnonzero(prepared.topology.near(buses, 2))
            notices.add(
                "ambiguous",
                f"Do not trust {notices.place(buses)}: the estimate uses a status that is wrong.",
                buses,
            )
    return tuple(errors)
