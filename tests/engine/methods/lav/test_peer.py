"""lav beside pandapower's linear-programming estimator, on the same noisy and bad readings."""

import numpy as np
import pandapower
import pandapower.networks
import pytest
from numpy.testing import assert_allclose
from pandapower.estimation import estimate

from engine.builders import meter, points_of
from gridtrim.engine.estimator import Estimator
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.measurements.frame import Frame
from gridtrim.schemas.estimation import EstimatorSettings
from outside import solve_pandapower

SIGMA_PU = 0.01  # of every meter: pandapower's program has no weights
SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv")}
POWERS = (("p", "mw"), ("q", "mvar"))


def readings(net):
    """Our point, its true value, pandapower's description, and the factor to its sign."""
    power = SIGMA_PU * net.sn_mva
    for bus, row in net.res_bus.iterrows():
        yield meter("vm", bus, sigma=SIGMA_PU), row.vm_pu, ("v", "bus", bus, None), 1
        shunts = net.res_shunt[net.shunt.bus == bus].sum()
        for part, unit in POWERS:
            true = shunts[f"{part}_{unit}"] - row[f"{part}_{unit}"]
            yield meter(f"{part}_inj", bus, sigma=power), true, (part, "bus", bus, None), -1
    for table, sides in SIDES.items():
        for key, row in net[f"res_{table}"].iterrows():
            for end, side in zip(SIDES["line"], sides, strict=True):
                for part, unit in POWERS:
                    point = meter(f"{part}_flow", f"{table}-{key}", end, sigma=power)
                    yield point, row[f"{part}_{side}_{unit}"], (part, table, key, side), 1


def phasors(net):
    """pandapower always holds the slack's angle, so a flawless PMU holds ours."""
    for bus, angle in net.res_bus.va_degree.items():
        sigma = 1e-6 if bus == net.ext_grid.bus[0] else np.degrees(SIGMA_PU)
        yield meter("va", bus, unit="deg", sigma=sigma), angle, ("va", "bus", bus, None), 1
    for key, row in net.res_line[abs(net.res_line.p_from_mw) > 15].iterrows():
        amperes = 1e3 * net.sn_mva / 3**0.5 / net.bus.vn_kv[net.line.from_bus[key]]
        point = meter("im", f"line-{key}", "from", unit="A", sigma=SIGMA_PU * amperes)
        yield point, 1e3 * row.i_from_ka, ("i", "line", key, "from"), 1e-3


@pytest.mark.filterwarnings("ignore:::pandapower")
@pytest.mark.parametrize("name", ["case14", "case57"])
@pytest.mark.parametrize("with_phasors", [False, True])
def test_lav_agrees_with_pandapower(name, with_phasors, tmp_path):
    net, rng = getattr(pandapower.networks, name)(), np.random.default_rng(0)
    net.line["name"] = net.trafo["name"] = net.bus["name"] = None
    assert len(net.trafo) and len(net.shunt)
    pandapower.to_json(net, str(tmp_path / "net.json"))
    network = load_network(tmp_path / "net.json")
    metered = [*readings(solve_pandapower(net)), *(phasors(net) if with_phasors else ())]
    rows, values, theirs, signs = zip(*metered, strict=True)
    sigmas = np.array([row["sigma"] for row in rows])
    values = values + sigmas * (
        rng.standard_normal(len(rows)) + 30 * (rng.random(len(rows)) < 0.02)
    )
    for (kind, table, key, side), value, sigma in zip(
        theirs, values * signs, sigmas * np.abs(signs), strict=True
    ):
        pandapower.create_measurement(net, kind, table, value, sigma, key, side)
    assert estimate(net, algorithm="lp", init="results")
    points = points_of(network, dict(enumerate(rows)))
    frame = Frame(0.0, values, np.zeros(len(rows), np.int64), np.zeros(len(rows)))
    buses = Estimator(network, points, EstimatorSettings(method="lav", workers=1)).step(frame).buses
    assert_allclose(buses.vm_pu, net.res_bus_est.vm_pu, atol=1e-6, rtol=0)
    assert_allclose(buses.va_deg, net.res_bus_est.va_degree, atol=1e-4, rtol=0)
