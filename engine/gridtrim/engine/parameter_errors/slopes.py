"""How the flows and the rows change with each parameter.

The state absorbs nearly all of such a change, so take it at the state of the fit's own Jacobian.
"""

from typing import NamedTuple

import numpy as np

from gridtrim.engine.network.equations import ANGLE, MAGNITUDE
from gridtrim.engine.network.quantities import injection_of
from gridtrim.engine.problem.least_squares import Problem
from gridtrim.engine.problem.parameters import Parameter, ParameterTable
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, pointers, rows_of, spans


class Columns(NamedTuple):
    """The rows' derivatives by some parameters. Those by the k-th are `start[k]:start[k + 1]`."""

    start: Ints
    row: Ints
    slope: Floats


def flow_slopes(
    table: ParameterTable, values: Floats, problem: Problem, state: Floats, branches: Ints
) -> Complexes:
    """(kinds, branches, ends): each flow's derivative by each parameter of its own branch."""
    topology, m = problem.topology, table.branches
    ends, y = 2 * branches[:, None] + np.arange(2), topology.admittance
    at = state[topology.incidence.bus[ends]]
    volts = at[..., MAGNITUDE] * np.exp(1j * at[..., ANGLE])
    own, mutual = (
        abs(volts) ** 2 * y.own[ends].conj(),
        volts * (y.mutual[ends] * volts[:, ::-1]).conj(),
    )
    ratio, _, x, r = values[branches + m * np.arange(Parameter.SUSCEPTANCE)[:, None], None]
    inner = abs(volts) / np.c_[ratio, np.ones_like(ratio)]
    series = own + mutual - inner**2 * table.network.branches.charging[branches].conj()
    by_resistance = -series / (r - 1j * x)
    by_ratio = -(own * [2, 0] + mutual) / ratio
    slopes = np.stack([by_ratio, mutual * [-1j, 1j], -1j * by_resistance, by_resistance])
    return np.asarray(slopes * topology.joined[branches, None])


def columns_of(
    table: ParameterTable, values: Floats, problem: Problem, state: Floats, parameters: Ints
) -> Columns:
    meters, errors, kind = problem.meters, problem.layout.errors, table.kind[parameters]
    of_branch, of_shunt = (
        rows_of(kind != Parameter.SUSCEPTANCE),
        rows_of(kind == Parameter.SUSCEPTANCE),
    )
    branches = table.row[parameters[of_branch]]
    flows = flow_slopes(table, values, problem, state, branches)[
        kind[of_branch], np.arange(len(branches))
    ]
    start, members = errors.terms_by_branch
    term, owner = (
        members[spans(start, branches)],
        np.repeat(np.arange(len(branches)), np.diff(start)[branches]),
    )
    by_flow = np.eye(2)[errors.terms.part[term]]
    if meters.derived:
        of_terms = np.eye(2)[errors.terms.part]
        of_terms[errors.terms.derived] = problem.derived_by_flow(state, problem.measure(state))
        by_flow = of_terms[term]
    change = flows[owner, errors.terms.terminal[term] % 2]
    slopes = by_flow[:, 0] * change.real + by_flow[:, 1] * change.imag

    bus = table.end_buses(problem.topology, parameters[of_shunt])[:, 0]
    rows, shunt = spans(meters.bus_start, bus), np.repeat(of_shunt, np.diff(meters.bus_start)[bus])
    sees = meters.quantity[rows] == injection_of(len(state), meters.bus[rows], 1)
    sees &= table.connected_shunts(problem.topology)[table.row[parameters[shunt]]]
    rows, shunt = rows[sees], shunt[sees]

    count, owner = len(meters.bus), np.concatenate([of_branch[owner], shunt])
    keys, entry = np.unique(
        owner * count + np.concatenate([errors.terms.row[term], rows]), return_inverse=True
    )
    slopes = np.concatenate([slopes, -(state[meters.bus[rows], MAGNITUDE] ** 2)])
    sizes = np.bincount(keys // count, minlength=len(parameters))
    return Columns(
        pointers(sizes), keys % count, np.bincount(entry, slopes, len(keys)).astype(float)
    )
