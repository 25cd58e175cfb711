import copy

import numpy as np
import pandapower as pp
import pandapower.estimation
import pandapower.networks
import pandas as pd
import pytest

import gridtrim
from gridtrim.schemas.errors import InputError

SIDES = {"line": ("from", "to"), "trafo": ("hv", "lv"), "trafo3w": ("hv", "mv", "lv")}
pytestmark = pytest.mark.filterwarnings("ignore:::pandapower.*", "ignore:Switches with")


def station_net(base_mva=100.0):
    """A ring with every kind of branch, shunt and switch, whose indexes have gaps."""
    net = pp.create_empty_network(sn_mva=base_mva)
    a, b, c, c2, d, e = (pp.create_bus(net, 110, index=3 * k + 1) for k in range(6))
    mv, mv2, mv3 = (pp.create_bus(net, 20) for _ in range(3))
    lv, dead = pp.create_bus(net, 10), pp.create_bus(net, 20, in_service=False)
    pp.create_ext_grid(net, a, 1.02, 10.0)
    ends = (a, b), (b, c), (c2, d), (d, a), (a, c), (b, d), (d, e)
    for k, pair in enumerate(ends):  # a name that is another line's number must not mislead
        pp.create_line(net, *pair, 12 + 3 * k, "243-AL1/39-ST1A 110.0", str(6 - k), 2 * k)
    net.line.loc[10, "in_service"] = False
    pp.create_line(net, mv2, dead, 1, "NA2XS2Y 1x240 RM/25 12/20 kV", in_service=False)
    pp.create_switch(net, c, c2, "b")
    pp.create_switch(net, b, d, "b", closed=False)
    pp.create_switch(net, mv2, mv3, "b", z_ohm=0.2, in_ka=0.6)
    pp.create_switch(net, c, 8, "l", closed=False)
    pp.create_switch(net, a, 0, "l", in_ka=1.0)
    pp.create_transformer(net, b, mv2, "40 MVA 110/20 kV", tap_pos=2, name="5")
    pp.create_switch(net, b, 0, "t")
    pp.create_transformer3w(net, d, mv, lv, "63/25/38 MVA 110/20/10 kV", tap_pos=-1)
    pp.create_impedance(net, e, c2, 0.02, 0.1, 100)
    for bus, p_mw in (c, 15), (c2, 9), (mv, 8), (mv3, 12), (lv, 6):
        pp.create_load(net, bus, p_mw, p_mw / 3)
    pp.create_load(net, mv, 3, 1, in_service=False)
    pp.create_gen(net, b, 20, 1.015)
    pp.create_sgen(net, mv2, 4, 1)
    pp.create_shunt(net, mv, -2, 0.01, step=2, max_step=3)
    pp.create_ward(net, e, 2, 1, 0.5, 0.3)
    return net


def measured(net, angles=True, seed=0):
    """Every type of measurement that pandapower's estimator reads, with noise."""
    pp.runpp(net, calculate_voltage_angles=True, numba=False)
    rng, rows = np.random.default_rng(seed), []

    def add(kind, table, index, true, sigma, side=None):
        if np.isfinite(true):
            rows.append((None, kind, table, index, true + sigma * rng.normal(), sigma, side))

    for bus, row in net.res_bus.dropna().iterrows():
        add("v", "bus", bus, row.vm_pu, 0.004)
        if angles and bus % 2 == 0:
            add("va", "bus", bus, row.va_degree, 0.05)
        shunts, wards = net.res_shunt[net.shunt.bus == bus], net.ward[net.ward.bus == bus]
        for kind, unit in ("p", "mw"), ("q", "mvar"):
            passive = shunts[f"{kind}_{unit}"].sum() + wards[f"{kind}z_{unit}"].sum() * row.vm_pu**2
            if row[f"{kind}_{unit}"] or bus % 2:
                add(kind, "bus", bus, row[f"{kind}_{unit}"] - passive, 0.5)
    for table, sides in SIDES.items():
        for index, row in net[f"res_{table}"][net[table].in_service].iterrows():
            for side in sides:
                add("p", table, index, row[f"p_{side}_mw"], 0.3, side)
                add("q", table, index, row[f"q_{side}_mvar"], 0.4, side)
                if (current := row[f"i_{side}_ka"]) > 0.005:
                    add("i", table, index, current, 0.002 + 0.02 * current, side)
    types = net.measurement.dtypes
    net.measurement = pd.DataFrame(rows, columns=types.index).astype(types)
    return net


def both(net, **settings):
    theirs = copy.deepcopy(net)
    assert pandapower.estimation.estimate(theirs, tolerance=1e-9)["success"]
    return gridtrim.estimate_pandapower(net, method="wls", **settings), theirs


def distance_pu(ours, theirs):
    one, other = (
        net.res_bus_est.vm_pu * np.exp(1j * np.radians(net.res_bus_est.va_degree))
        for net in (ours, theirs)
    )
    assert one.isna().equals(other.isna())
    return abs(one - other).max()


def rows_of(net, kind, table, element):
    return net.measurement.query(
        f"measurement_type == {kind!r} and element_type == {table!r} and element == {element}"
    ).index


def two_slacks():
    pp.create_ext_grid(net := station_net(), 13, 1.01, 9.0)
    return net


NETS = {
    "station": station_net,
    "on 1 MVA": lambda: station_net(1.0),
    "two slacks": two_slacks,
    "case14": pandapower.networks.case14,
    "case30": pandapower.networks.case30,
    "cigre": pandapower.networks.create_cigre_network_mv,
    "case118": pandapower.networks.case118,
}


@pytest.mark.parametrize("angles", [True, False])
@pytest.mark.parametrize("name", NETS)
def test_least_squares_equals_pandapowers(name, angles):
    net = measured(NETS[name](), angles)
    result, theirs = both(net)
    assert result.status == "ok" and distance_pu(net, theirs) < 1e-6
    assert abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu).max() > 1e-5  # the noise counts


def test_the_other_tables_equal_pandapowers():
    _, theirs = both(net := measured(station_net()))
    for table in "line", "trafo", "trafo3w", "impedance", "shunt", "switch":
        live = net[table].get("in_service", slice(None))
        ours, wanted = (each[f"res_{table}_est"].loc[live] for each in (net, theirs))
        pd.testing.assert_frame_equal(ours, wanted, atol=1e-3, check_dtype=False, obj=table)
    ours, wanted = (n.res_bus_est.rename({10: 7}).groupby(level=0).sum() for n in (net, theirs))
    pd.testing.assert_frame_equal(ours, wanted, atol=1e-3)


def test_pandapowers_reading_of_odd_measurements():
    net = measured(station_net())
    net.measurement = net.measurement.drop(rows_of(net, "q", "bus", 10))  # fused with bus 7
    pp.create_measurement(net, "p", "bus", 14.0, 0.2, 7)  # a second one
    pp.create_measurement(net, "v", "bus", 1.011, 1e-7, 4)  # under its least sigma
    pp.create_measurement(net, "ia", "line", 1.0, 0.1, 0, "from", name="phasor")
    pp.create_measurement(net, "p", "load", 1.0, 0.1, 0, name="feeder")
    pp.create_measurement(net, "p", "line", 1.0, 0.1, 0, 1, name="by bus")
    with pytest.warns(UserWarning, match="as in pandapower.*phasor.*feeder.*by bus"):
        _, theirs = both(net)
    assert distance_pu(net, theirs) < 1e-6
    assert set(net.res_measurement_est.verdict.iloc[-3:]) == {"unused"}
    gridtrim.estimate_pandapower(net, method="wls", like_pandapower=False)
    assert distance_pu(net, theirs) > 1e-4


@pytest.mark.parametrize(
    ("kind", "table", "element"),
    [("p", "line", 2), ("q", "trafo3w", 0), ("p", "bus", 17), ("v", "bus", 4), ("i", "trafo", 0)],
)
def test_the_default_method_names_a_bad_meter(kind, table, element):
    net = measured(station_net())
    assert gridtrim.estimate_pandapower(net).outliers == []
    bad = rows_of(net, kind, table, element)[-1]
    error = 25 * net.measurement.std_dev[bad]
    net.measurement.loc[bad, ["name", "value"]] = "meter 7", net.measurement.value[bad] + error
    before = net.measurement.copy()
    result = gridtrim.estimate_pandapower(net)
    assert [outlier.point for outlier in result.outliers] == ["meter 7"]
    assert net.res_measurement_est.query("verdict == 'outlier'").index.tolist() == [bad]
    assert net.res_measurement_est.residual[bad] == pytest.approx(error, rel=0.2)
    assert abs(net.res_bus_est.vm_pu - net.res_bus.vm_pu).max() < 0.004
    assert net.measurement.equals(before)
    pp.runpp(pp.from_json_string(pp.to_json(net)), numba=False)  # it is still a sound net


def test_meters_that_pandapower_passes_over_are_used():
    net = measured(station_net())
    line = net.res_line.loc[0]
    angle = line.va_from_degree - np.degrees(np.arctan2(line.q_from_mvar, line.p_from_mw))
    added = [
        pp.create_measurement(net, "ia", "line", angle, 0.5, 0, "from"),
        pp.create_measurement(net, "p", "load", 6.0, 0.1, 4),
        pp.create_measurement(net, "p", "ext_grid", net.res_ext_grid.p_mw[0], 0.1, 0),
        pp.create_measurement(net, "p", "line", line.p_to_mw, 0.1, 0, 4),
    ]
    assert gridtrim.estimate_pandapower(net).outliers == []
    assert set(net.res_measurement_est.verdict[added]) == {"good"}


@pytest.mark.parametrize("table", ["measurement", "load", "line"])
def test_a_repeated_index_is_refused(table):
    net = pandapower.networks.case9()
    measured(net)
    net[table].index = [1, *net[table].index[1:]]
    with pytest.raises(gridtrim.InputError, match=f"2 rows of the table {table} have the index 1"):
        gridtrim.estimate_pandapower(net)


def test_wrong_arguments():
    with pytest.raises(InputError, match="got str; give a pandapower network"):
        gridtrim.estimate_pandapower("net.json")
    with pytest.raises(InputError, match=r"^net\.measurement: .*create_measurement"):
        gridtrim.estimate_pandapower(station_net(), method="wls")
    with pytest.raises(InputError, match=r"^algorithm: there is no such setting.* method,"):
        gridtrim.estimate_pandapower(station_net(), algorithm="wls")
    (net := measured(station_net())).measurement.loc[3, "std_dev"] = 0
    with pytest.raises(InputError, match="measurement 3: std_dev should be greater than 0"):
        gridtrim.estimate_pandapower(net)
