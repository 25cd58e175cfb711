import json
import sys

import numpy as np
import pandapower
import pandapower.networks
import pandas
import pytest
from pandapower.control import SplineCharacteristic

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


def flows_fit(net, folder):
    network = loaded(solve_pandapower(net), folder)
    assert not any("do not give" in note for note in network.notes)
    check_state(network, pandapower_terminals(net), folder)
    return network


@pytest.mark.parametrize(
    "options", [{"trafo3w_losses": "star"}, {"trafo3w_losses": "lv"}, {"trafo_model": "pi"}]
)
def test_the_files_own_options_count(net, tmp_path, options):
    net.trafo3w[["pfe_kw", "i0_percent"]] = net.trafo[["pfe_kw", "i0_percent"]] = 0.9, 3.0
    net.trafo3w = net.trafo3w.drop(columns="loss_side", errors="ignore")
    pandapower.set_user_pf_options(net, **options)
    flows_fit(net, tmp_path)


def test_a_tap_table_gives_the_ratio_angle_and_impedance_at_each_step(net, tmp_path):
    rows = {"id_characteristic": 0, "step": [-1, 0, 1], "voltage_ratio": [0.97, 1.0, 1.02]}
    rows |= {"angle_deg": [-0.5, 0, 0.5], "vk_percent": [7.0, 8.0, 10.0], "vkr_percent": 0.06}
    net["trafo_characteristic_table"] = pandas.DataFrame(rows)
    columns = [
        "tap_side",
        "tap_changer_type",
        "tap_dependency_table",
        "id_characteristic_table",
        "tap_pos",
    ]
    net.trafo.loc[0, columns] = "hv", "Tabular", True, 0, -1
    low = flows_fit(net, tmp_path).branches
    net.trafo.loc[0, "tap_pos"] = 1
    high, changer = flows_fit(net, tmp_path).branches, low.tap_changers[0]
    for name in ("ratio", "shift_rad", "impedance"):
        ends = [getattr(each, name)[changer.branch] for each in (low, high)]
        assert getattr(changer, name)[[0, 2]] == pytest.approx(ends)


def test_a_curve_of_version_2_gives_the_impedance(net, tmp_path):
    plain = loaded(net, tmp_path).branches
    net.trafo["tap_dependent_impedance"], net.trafo["vk_percent_characteristic"] = (
        [True, False],
        [0, None],
    )
    net.trafo.loc[0, "tap_pos"] = 1
    SplineCharacteristic(net, [-2, 0, 2], [6.0, 8.0, 14.0])  # 8 + 2x + x²/2
    row = plain.name.index(net.trafo.name[0])
    assert abs(
        loaded(net, tmp_path).branches.impedance[row] / plain.impedance[row]
    ) == pytest.approx(10.5 / 8)


def test_version_1_had_kilowatts_and_generators_that_consume(tmp_path):
    def table(*rows):
        return {key: {str(k): row[key] for k, row in enumerate(rows)} for key in rows[0]}

    trafo = {
        "hv_bus": 0,
        "lv_bus": 1,
        "sn_kva": 4e4,
        "vn_hv_kv": 110,
        "vn_lv_kv": 20,
        "vsc_percent": 10,
    }
    trafo |= {"vscr_percent": 0, "tp_side": "hv", "tp_mid": 0, "tp_pos": 2, "tp_st_percent": 1.5}
    document = {"bus": table({"vn_kv": 110}, {"vn_kv": 20}), "trafo": table(trafo), "version": 1.4}
    document |= {"ext_grid": table({"bus": 0, "vm_pu": 1}), "sn_kva": 1e4}
    document["gen"] = table(
        {"bus": 1, "vm_pu": 1, "p_kw": -3e3, "min_q_kvar": -2e3, "max_q_kvar": 1e3}
    )
    (tmp_path / "net.json").write_text(json.dumps(document))
    network = load_network(tmp_path / "net.json")
    assert (network.branches.impedance[0], network.branches.ratio[0]) == pytest.approx(
        (0.025j, 1.03)
    )
    assert [network.generators.power[1], *network.generators.q_range[1]] == pytest.approx(
        [0.3, -0.1, 0.2]
    )


def test_an_unknown_table_is_a_note_and_numpy_numbers_are_numbers(net, tmp_path):
    before = loaded(net, tmp_path)
    net["busbarsection"], net.sn_mva = pandas.DataFrame({"bus": [1, 2]}), np.int64(1)
    after = loaded(net, tmp_path)
    assert after.generators.name == before.generators.name and "busbarsection" in after.notes[-1]
