"""pandapower's least squares with its bad-data removal, on our meters of IEEE 118."""

import logging
import warnings
from time import perf_counter

import numpy as np
import pandapower as pp
from pandapower.converter.pypower import from_ppc
from pandapower.estimation import remove_bad_data

from gridtrim.engine.measurements.points import Kind, Points
from gridtrim.engine.network.model import Network
from gridtrim.engine.runtime.arrays import Floats

BASE_KV = 100.0  # of every bus, so that only a branch with a tap becomes a transformer
THRESHOLD = 4.0  # sigmas; at its default of 3, it also removes good meters from clean frames
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}


def _net(network: Network) -> pp.pandapowerNet:
    count, branches, base = len(network.buses.id), network.branches, network.base_mva
    bus = np.tile([0, 1, 0, 0, 0, 0, 1, 1, 0, BASE_KV, 1, 2, 0], (count, 1))
    root, shunt = np.argmax(network.buses.reference), base * network.shunts.admittance
    bus[:, 0], bus[root, 1] = np.arange(count), 3
    bus[network.shunts.node, 4], bus[network.shunts.node, 5] = shunt.real, shunt.imag
    bus[np.r_[network.loads.node, network.generators.node], 2] = 1  # so: no zero injection
    branch, z = np.zeros((len(branches.ratio), 13)), branches.impedance
    branch[:, :5] = np.c_[branches.nodes, z.real, z.imag, branches.charging.sum(axis=1).imag]
    branch[:, 5], branch[:, 10] = base, 1
    branch[:, 8] = np.where(branches.ratio == 1, 0, branches.ratio)
    gen = np.array([[root, 0, 0, 0, 0, 1.0, base, 1, *[0] * 13]])
    return from_ppc({"baseMVA": base, "bus": bus, "branch": branch, "gen": gen})


def pandapower(network: Network, points: Points, values: Floats) -> tuple[float, int, bool]:
    """Its milliseconds, the meters that it removed, and whether it says that it succeeded."""
    logging.getLogger("pandapower").setLevel(logging.ERROR)
    with warnings.catch_warnings(action="ignore"):
        net = _net(network)
        lookup = net._from_ppc_lookups["branch"]
        for row in np.flatnonzero(points.analog):
            kind, element, side = Kind(points.kind[row]), int(points.element[row]), None
            table, value = "bus", values[row] if kind == Kind.VM else -values[row]
            if kind in (Kind.P_FLOW, Kind.Q_FLOW):
                table, element = lookup.element_type[element], int(lookup.element[element])
                value, side = values[row], SIDES[table][points.end[row]]
            quantity = kind.name[0].lower()
            pp.create_measurement(net, quantity, table, value, points.sigma[row], element, side)
        start = perf_counter()
        succeeded = remove_bad_data(net, init="flat", rn_max_threshold=THRESHOLD)
        ms = 1e3 * (perf_counter() - start)
    return ms, int(points.analog.sum()) - len(net.measurement), bool(succeeded)
