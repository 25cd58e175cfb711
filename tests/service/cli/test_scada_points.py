"""Flows on switches, positions, steps and MVA, against pypowsybl's power flow."""

import json

import pytest

from gridtrim.engine.formats.networks import load_network
from service.station import COUPLER, tags, write


@pytest.fixture
def results(gridtrim, tmp_path):
    def run(*scans, without=()):
        scans = [{name: row for name, row in each.items() if name not in without} for each in scans]
        status, out, error = gridtrim("estimate", *write(tmp_path, scans), "--out", "-")
        assert status == 0, error
        return [json.loads(line) for line in out.splitlines()]

    return run


def reading(found, name, value):
    return found | {name: (*found[name][:-1], value)}


def assert_clean(result, found):
    assert result["status"] == "ok" and not result["outliers"] and not result["topology_errors"]
    assert not result["model_errors"] and not result["questionable"]
    town = next(bus for bus in result["buses"] if bus["name"] == "TOWN")
    assert town["vm_kv"] == pytest.approx(found["TOWN.kv"][-1], abs=0.2)


@pytest.mark.parametrize("without", [(), ("bank.step",), ("bank.q",)])
def test_every_kind_fits_as_taps_banks_and_the_coupler_move(results, without):
    scans = [
        tags(step=2),
        tags(step=2),
        tags(position=14, step=4),
        tags(position=2, step=0, coupler=False),
    ]
    for result, found in zip(results(*scans, without=without), scans, strict=True):
        assert_clean(result, found)


@pytest.mark.parametrize(
    ("name", "value"),
    [
        ("coupler.p", 5.0),
        ("coupler.i", 0.4),
        ("west-bay.p", 0.0),
        ("town.mva", 60.0),
        ("bank.q", 12.0),
        ("tap", 40),
    ],
)
def test_a_wrong_one_is_named(results, name, value):
    last = results(found := tags(), reading(found, name, value))[-1]
    assert [outlier["point"] for outlier in last["outliers"]] == [name] and last["status"] == "ok"


@pytest.mark.parametrize(("name", "right", "wrong"), [("tap", 9, 14), ("bank.step", 3, 0)])
def test_a_wrong_position_is_overruled_in_its_own_unit(results, name, right, wrong):
    last = results(found := tags(), *[reading(found, name, wrong)] * 2, without=["bank.q"])[-1]
    (outlier,) = last["outliers"]
    assert (outlier["point"], outlier["measured"], outlier["estimated"]) == (name, wrong, right)


@pytest.mark.parametrize("closed", [True, False])
def test_the_couplers_meters_show_its_wrong_status(results, closed):
    last = results(found := tags(coupler=closed), reading(found, "coupler", float(not closed)))[-1]
    (error,) = last["topology_errors"]
    assert (error["name"], error["applied"]) == (COUPLER, True) and not last["outliers"]


def test_the_flows_in_a_closed_ring_of_switches_are_not_judged(gridtrim, tmp_path):
    found = reading(tags(), "coupler.p", 5.0)  # the rest goes through a second coupler
    arguments = write(tmp_path, [found])
    text = arguments[0].read_text()
    arguments[0].write_text(text.replace("1,3,'1','Q-WEST'", "1,2,'2','',2,1\n1,3,'1','Q-WEST'"))
    assert_clean(json.loads(gridtrim("estimate", *arguments, "--out", "-")[1]), found)


def test_the_export_has_the_tap_and_the_bank_as_they_were_read(gridtrim, tmp_path):
    arguments = write(tmp_path, [tags(position=13, step=1)])
    assert gridtrim("estimate", *arguments, "--export", tmp_path / "out.m")[0] == 0
    case = load_network(tmp_path / "out.m")
    assert (case.branches.ratio[3], case.branches.impedance[3].imag) == pytest.approx((1.05, 0.088))
    assert case.shunts.admittance[case.shunts.name.index("shunt-4")] == pytest.approx(0.1j)
