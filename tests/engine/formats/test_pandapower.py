import json
import sys

import pandapower
import pandapower.networks
import pytest

from gridtrim.engine.formats.networks import load_network
from gridtrim.schemas.errors import InputError
from outside import check_state, pandapower_terminals, solve_pandapower


def loaded(net, folder):
    pandapower.to_json(net, str(folder / "net.json"))
    return load_network(folder / "net.json")


@pytest.fixture
def net():
    return pandapower.networks.example_multivoltage()


@pytest.mark.parametrize(
    ("side", "sort", "degrees", "at_star"),
    [("hv", "Ratio", 0.0, False), ("lv", "Ratio", 20.0, True), ("lv", "Ideal", 0.0, False)],
)
def test_it_gives_back_its_power_flow(net, tmp_path, side, sort, degrees, at_star):
    tap = {"tap_side": side, "tap_changer_type": sort, "tap_step_degree": degrees}
    tap |= {"tap_neutral": 0.0, "tap_pos": 2.0, "tap_step_percent": 1.5}
    for column, value in (tap | {"pfe_kw": 0.9, "i0_percent": 0.4}).items():
        net.trafo[column] = net.trafo3w[column] = value
    net.trafo3w["tap_at_star_point"] = at_star
    network = loaded(solve_pandapower(net), tmp_path)
    estimate, *_ = check_state(network, pandapower_terminals(net), tmp_path)
    assert set(net.bus.index) < set(network.buses.id) and len(network.switches.name) == len(
        net.switch
    )
    assert not estimate.branches.closed.all()  # the ring's open point


def test_what_is_not_modelled_becomes_an_injection(net, tmp_path):
    pandapower.create_dcline(net, 32, 33, 10.0, 0.0, 0.0, 1.0, 1.0, name="link")
    pandapower.create_svc(net, 34, 1.0, -10.0, 1.0, 90.0, name="comp")
    network = loaded(net, tmp_path)
    powers = dict(zip(network.generators.name, network.generators.power, strict=True))
    assert (powers["link-from"], powers["link-to"], powers["comp"]) == (-10, 10, 0)
    assert all(word in " ".join(network.notes) for word in ("link-from", "comp", "XWard 1"))
    shunts = dict(zip(network.shunts.name, network.shunts.admittance, strict=True))
    assert (shunts["Shunt"], shunts["XWard 1"]) == pytest.approx((0.96j, 2.814571))


def test_a_module_that_the_file_names_is_not_imported(net, tmp_path):
    document = json.loads(pandapower.to_json(net))
    document["_object"]["extra"] = {"_module": "this", "_class": "s", "_object": "{}"}
    (tmp_path / "net.json").write_text(json.dumps(document))
    assert len(load_network(tmp_path / "net.json").buses.id) == 58
    assert "this" not in sys.modules


@pytest.mark.parametrize(
    ("table", "column", "value", "cause"),
    [
        ("line", "to_bus", 999, "line 0: to_bus 999 is not in the bus table"),
        ("trafo", "sn_mva", 0.0, "trafo 0: sn_mva should be greater than 0"),
        ("line", "length_km", float("nan"), "line 0: length_km should be a number"),
    ],
)
def test_a_mistake_names_its_element(net, tmp_path, table, column, value, cause):
    net[table].loc[0, column] = value
    with pytest.raises(InputError, match=cause):
        loaded(net, tmp_path)


def test_a_breaker_splits_a_bus(tmp_path):
    net = pandapower.networks.case14()
    net.line["name"] = net.trafo["name"] = None
    half = pandapower.create_bus(net, net.bus.vn_kv[1])
    net.line.loc[[2, 3], "from_bus"] = half
    pandapower.create_switch(net, 1, half, "b", name="coupler")
    network = loaded(net, tmp_path)
    net.switch["closed"] = False
    terminals = pandapower_terminals(solve_pandapower(net))
    assert len(check_state(network, terminals, tmp_path, ["coupler"])[0].buses.vm_pu) == 15
