"""The sigmas of the points that give none. A power or current meter's follows what it meters."""

from dataclasses import replace
from typing import NamedTuple

import numpy as np
import scipy.sparse as sp
from scipy.sparse.linalg import splu

from gridtrim.engine.measurements.parts import GENERATION, LOAD, point_nodes
from gridtrim.engine.measurements.points import Kind, Points, Target
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Complexes, Floats, Ints, summed
from gridtrim.engine.topology.graph import first_of_each, islands
from gridtrim.schemas import points as schema

# A branch usually carries about this share of its rating, whatever it does in the file's hour.
USUAL_LOADING = 0.25
# No circuit is rated for more. Files write "no limit" as 9900 MVA, or as 99999 kA.
MAX_RATING_KA = 5.0
# Where the file has no load, generation or rating at a voltage level, a circuit carries this.
USUAL_CURRENT_KA = 0.1
# A flow below this share of the largest is the rounding of none.
NEGLIGIBLE_SHARE = 1e-9
# The model's hash covers the sigmas, so they must not depend on a machine's rounding.
DIGITS = 2

_INJECTIONS = (Kind.P_INJ, Kind.Q_INJ, *GENERATION, *LOAD)
_FLOWS = (Kind.P_FLOW, Kind.Q_FLOW, Kind.P_GROUP, Kind.Q_GROUP, Kind.IM, Kind.SM)


class UsualPowers(NamedTuple):
    """The apparent powers that the network file suggests, in pu."""

    generation: Floats  # of each bus
    load: Floats
    flow: Floats  # of each branch


def default_sigmas(network: Network, points: Points) -> Floats:
    """Each point's default, in its unit."""
    shares = np.array([schema.KINDS[kind.name.lower()].default_sigma_pu for kind in Kind])
    sigma_pu = shares[points.kind]
    sized = np.isin(points.kind, (*_INJECTIONS, *_FLOWS, Kind.Q_SHUNT))
    if np.isnan(points.sigma[sized]).any():
        sigma_mva = (sigma_pu * _sizes(network, points))[sized] * network.base_mva
        shift = 10.0 ** (DIGITS - 1 - np.floor(np.log10(sigma_mva)))
        sigma_pu[sized] = np.round(sigma_mva * shift) / shift / network.base_mva
    factor = np.where(points.pseudo, schema.DEFAULT_PSEUDO_FACTOR, 1.0)
    least, most = (limit / points.per_unit for limit in schema.SIGMA_RANGE_PU)
    return np.asarray(np.clip(sigma_pu / points.per_unit * factor, least, most))


def usual_readings(network: Network, points: Points) -> Floats:
    """The size of each point's usual reading, in its unit."""
    shares = np.array([schema.KINDS[kind.name.lower()].default_sigma_pu for kind in Kind])
    blank = replace(points, sigma=points.sigma * np.nan, pseudo=points.pseudo & False)
    return np.asarray(default_sigmas(network, blank) / shares[points.kind])


def _sizes(network: Network, points: Points) -> Floats:
    """What each point usually meters, plus the mean of its kind at its voltage level, in pu.

    The mean stands for the meter's range, and for what is idle in the file's hour.
    """
    usual, ends = _usual_powers(network), network.nodes.bus[network.branches.nodes]
    base_kv, level = np.unique(np.nan_to_num(network.buses.base_kv), return_inverse=True)
    circuit = np.sqrt(3) * base_kv * USUAL_CURRENT_KA / network.base_mva
    # With no voltage either, the base is all that the file says of its size.
    circuit = np.where(base_kv > 0, circuit, 1.0)
    mean_flow = _level_means(np.repeat(usual.flow, 2), level[ends.ravel()], circuit)
    mean_injection = _level_means(usual.generation + usual.load, level, mean_flow)

    bus = network.nodes.bus[point_nodes(network, points)]
    own = usual.generation[bus] * ~np.isin(points.kind, LOAD)
    own += usual.load[bus] * ~np.isin(points.kind, GENERATION)
    for target, units in ((Target.GENERATOR, network.generators), (Target.LOAD, network.loads)):
        rows = np.flatnonzero(points.target == target)
        power = abs(units.power[points.element[rows]])
        own[rows] = np.where(power > 0, power, own[rows])
    sizes: Floats = own + mean_injection[level[bus]]

    rows = np.flatnonzero(points.kind == Kind.Q_SHUNT)
    most = abs(network.shunts.admittance)
    if len(network.shunts.b_range):
        most = np.fmax(most, np.fmax(*abs(network.shunts.b_range.T[:2])))
    sizes[rows] = np.where(most[points.element[rows]] > 0, most[points.element[rows]], sizes[rows])

    rows = np.flatnonzero(np.isin(points.kind, _FLOWS) & (points.target == Target.SWITCH))
    at_switch = network.nodes.bus[network.switches.nodes[points.element[rows], 0]]
    sizes[rows] = 2 * mean_flow[level[at_switch]]

    rows = np.flatnonzero(np.isin(points.kind, _FLOWS) & (points.target == Target.BRANCH))
    branch = points.element[rows]
    sizes[rows] = usual.flow[branch] + mean_flow[level[ends[branch, points.end[rows]]]]
    for row, terminals in enumerate(points.others):
        if terminals:
            sizes[row] += usual.flow[np.array(terminals) // 2].sum()
    return sizes


def _level_means(powers: Floats, level: Ints, otherwise: Floats) -> Floats:
    """The mean of each voltage level's powers, without those that are zero."""
    given = powers > NEGLIGIBLE_SHARE * powers.max(initial=0)
    count = np.bincount(level[given], minlength=len(otherwise))
    total = np.bincount(level[given], powers[given], len(otherwise))
    return np.where(count > 0, total / np.maximum(count, 1), otherwise)


def _usual_powers(network: Network) -> UsualPowers:
    """The file's dispatch may be missing, so each island's plants share what its load lacks."""
    buses, generators, loads = len(network.buses.id), network.generators, network.loads
    at_plant, at_load = network.nodes.bus[generators.node], network.nodes.bus[loads.node]
    ends, closed = network.nodes.bus[network.branches.nodes], network.branches.closed.all(axis=1)
    island = islands(buses, ends[closed])
    load = summed(at_load, loads.power, buses)
    output = summed(at_plant, generators.power * generators.in_service, buses)
    has_plant = np.bincount(at_plant, minlength=buses) > 0
    slack = first_of_each(island, np.lexsort((~has_plant, ~network.buses.reference)))
    weight = abs(output.real)
    weight[slack[np.bincount(island, weight) == 0]] = 1.0
    lacking = summed(island, load - output, len(slack)) / np.bincount(island, weight)
    output += weight * lacking[island]
    admittance = closed / abs(network.branches.impedance)
    flow = _linear_flows(ends, admittance, output - load, slack)
    return UsualPowers(
        np.maximum(abs(output), np.bincount(at_plant, abs(generators.power), buses)),
        np.bincount(at_load, abs(loads.power), buses).astype(np.float64),
        np.maximum(flow, USUAL_LOADING * _ratings(network, ends)),
    )


def _linear_flows(ends: Ints, admittance: Floats, injection: Complexes, slack: Ints) -> Floats:
    """A DC power flow of P, and one of Q. Unlike the AC power flow, it solves for any file."""
    rows, shape = np.repeat(np.arange(len(ends)), 2), (len(ends), len(injection))
    incidence = sp.csr_array((np.tile([1.0, -1.0], len(ends)), (rows, ends.ravel())), shape=shape)
    ground = np.zeros(len(injection))
    ground[slack] = admittance.max(initial=1.0)
    laplacian = incidence.T @ sp.diags_array(admittance) @ incidence + sp.diags_array(ground)
    try:
        factor = splu(sp.csc_array(laplacian), permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0)
    except RuntimeError:  # impedances so far apart that the smaller admittances round away
        return np.zeros(len(ends))
    drops = incidence @ factor.solve(np.c_[injection.real, injection.imag])
    return np.asarray(admittance * np.hypot(*drops.T))


def _ratings(network: Network, ends: Ints) -> Floats:
    """The ratings that a real circuit could have at its voltage, and 0 for the others."""
    rating, base_kv = network.branches.rating_pu, network.buses.base_kv[ends].max(axis=1)
    is_real = rating * network.base_mva <= np.sqrt(3) * base_kv * MAX_RATING_KA
    return np.where(is_real, rating, 0.0)
