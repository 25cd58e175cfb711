"""What the grid is doing, manual entries and reports, in a real browser on the running service."""

import csv
import json
import re
from contextlib import ExitStack
from dataclasses import replace
from datetime import UTC, datetime, timedelta
from types import SimpleNamespace

import numpy as np
import pytest
from playwright.sync_api import expect

from gridtrim.engine.formats.native.writer import network_json
from gridtrim.engine.formats.networks import load_network
from gridtrim.engine.simulation.ratings import with_ratings
from gridtrim.engine.simulation.substations import expand
from gridtrim.schemas.times import format_time, parse_time
from gridtrim.service.live.data_directory import temporary_data_directory
from service import station
from service.dashboard.browser import button, visit
from service.local import Api
from service.support import Recorded, eventually

FAILED_RTU, OVERWHELMED = 1, 5


@pytest.fixture(scope="module")
def stressed(tmp_path_factory, recorded):
    """IEEE 14 in substations. Branch 1 is overloaded, and bus 14 is under its limit."""
    folder, network = (
        tmp_path_factory.mktemp("stressed"),
        with_ratings(expand(load_network("case14")), 1),
    )
    ratings, limits = network.branches.rating_pu.copy(), np.tile([0.9, 1.2], (14, 1))
    ratings[0], limits[13, 0] = 0.75, 1.1
    branches, buses = (
        replace(network.branches, rating_pu=ratings),
        replace(network.buses, vm_range=limits),
    )
    (folder / "grid.json").write_bytes(
        network_json(replace(network, branches=branches, buses=buses))
    )
    return Recorded(folder, str(folder / "grid.json"), ["clean", "breaker_false_open", "clean"], 1)


@pytest.fixture
def stack():
    with ExitStack() as opened:
        yield opened


def overrides(api):
    return api.get("/v1/overrides")["overrides"]


def override(api, action, target, **more):
    body = {"action": action, "target": target, "reason": "worn", "expires_in_s": 600} | more
    return api.http.post("/v1/overrides", json=body)


def confirm(page, reason="seen on site", value=None):
    if value is not None:
        page.get_by_label("Value").fill(str(value))
    page.get_by_label("Reason").fill(reason)
    button(page, "Confirm").click()


def find(page, text):
    page.keyboard.type(f"/{text}\n")


def csv_of(page, name="Export CSV"):
    with page.expect_download() as saved:
        button(page, name).click()
    return list(csv.DictReader(saved.value.path().read_text("utf-8-sig").splitlines()))


def test_violations_are_on_top_ranked_and_in_the_events(browser, stack, stressed):
    (api := Api(stack, stressed)).feed(0)
    worst, low = api.get("/v1/violations")["violations"]
    assert (worst["kind"], worst["limit"], low["kind"], low["element"]) == (
        "overload",
        75,
        "undervoltage",
        14,
    )
    assert api.get("/v1/estimate")["violations"] == [worst, low]
    metrics, share = api.metrics(), worst["value"] / 75
    assert (metrics["gridtrim_overloads"], metrics["gridtrim_voltage_violations"]) == (1, 1)
    assert metrics["gridtrim_highest_loading_ratio"] == pytest.approx(share)
    page = stack.enter_context(visit(browser, api.url))
    expect(page.locator("#limits b")).to_have_text("1 overload, 1 voltage out of limits")
    expect(page.locator("#limits")).to_contain_text(f"{share:.0%} of 75 MVA")
    expect(page.locator("#ranking tbody tr").first).to_have_text(f"{worst['name']}{share:.0%}")
    expect(page.locator("#ranking table")).to_have_count(3)
    button(page, "List all 2").click()
    expect(page.locator("#detail")).to_contain_text("lower limit 1.1")
    button(page, "Events").click()
    row = page.locator("#events tr", has_text="Overload.")
    expect(row).to_contain_text(f"Branch {worst['name']} is over 75 MVA.")


def test_a_grid_without_ratings_says_so(browser, api):
    api.feed(0)
    with visit(browser, api.url) as page:
        expect(page.locator("#limits")).to_contain_text("The network has no ratings")


def test_the_diagram_shows_which_breaker_is_meant(browser, stack, stressed):
    (api := Api(stack, stressed)).feed(0, 1)
    (error,) = api.get("/v1/topology")["topology_errors"]
    page = stack.enter_context(visit(browser, api.url))
    page.locator(".problem", has_text="Wrong status").click()
    button(page, "Show the station's diagram").click()
    marked = page.locator("#station g", has=page.locator(".switch.wrong"))
    expect(marked).to_have_count(1 + len(error["alternatives"]))
    wrong = marked.and_(page.get_by_label(f"{error['name']}: closed, reported open"))
    expect(wrong).to_contain_text("is closed" if error["certain"] else "may be closed")
    expect(page.locator("#station .busbar").first).to_be_attached()
    expect(page.locator("#station")).to_contain_text(re.compile(r"[\d.]+ MW \(-?[\d.]+\)"))
    wrong.press("Enter")
    expect(page.locator("#detail h2")).to_have_text(f"Switch {error['name']}")
    page.reload()
    expect(page.locator("#detail h2")).to_have_text(f"Switch {error['name']}")
    expect(page.locator("#station .chosen")).to_be_visible()
    for bus in stressed.network.buses.id:
        assert api.get(f"/v1/buses/{bus}/diagram")["levels"]


def test_search_knows_the_pages_own_words_and_keeps_the_focus(browser, stack, stressed):
    (api := Api(stack, stressed)).feed(0)
    page = stack.enter_context(visit(browser, api.url))
    expect(page.locator("#banner h1")).to_have_text("OK")
    breaker, heading = stressed.network.switches.name[5], page.locator("#detail h2")
    for text, title in (
        ("bus 9", "Bus 9:"),
        ("14-9", "Branch 9-14"),
        (f"breaker {breaker}", breaker),
    ):
        find(page, text)
        expect(heading).to_contain_text(title)
        expect(page.locator("#detail")).to_be_focused()
        page.keyboard.press("Escape")
        expect(page.locator("#search")).to_be_focused()
        page.locator("#search").blur()
    page.keyboard.type("/Bus 14 LV")
    expect(page.locator("#found")).to_contain_text(re.compile("Bus 14.*Branch 9-14.*Branch 13-14"))
    page.locator("#search").fill("p_flow")
    expect(page.locator("#found p")).to_have_text(re.compile(r"And \d+ more"))


def test_a_bus_shows_its_own_end_and_a_trend_has_one_unit(browser, api):
    api.feed(0, 1, 2)
    branch = api.get("/v1/state")["branches"][0]
    with visit(browser, api.url) as page:
        expect(page.locator("#banner h1")).to_have_text("OK")
        find(page, "bus 2")
        row = page.locator("#detail tr", has_text=branch["name"]).first
        expect(row).to_contain_text(f"2 → 1{branch['p_to_mw']:.1f}")
        button(row, branch["name"]).click()
        expect(page.locator("#detail figcaption")).to_have_text(
            ["Leaving bus 1, MW", "Leaving bus 1, Mvar"]
        )


def test_why_a_meter_was_rejected(browser, stack, recorded):
    point = next(name for name in recorded.points.name if ".p_flow" in name)
    api = Api(stack, recorded)
    api.feed(0)
    scan = json.loads(json.dumps(recorded.snapshots[2]))
    for snapshot in scan:
        snapshot["values"].update({point: 777.0} if point in snapshot["values"] else {})
    api.http.post("/v1/snapshots", json=scan)
    why = eventually(lambda: api.get("/v1/rejection", point=point).get("witnesses"))
    page = stack.enter_context(visit(browser, f"{api.url}/#kind=meter&id={point}", base=api.url))
    detail = page.locator("#detail")
    expect(detail).to_contain_text("Why was this meter rejected?It reads 777.0 MW.")
    expect(detail.locator("tr", has_text=why[0]["points"][0]).last).to_contain_text(
        f"{why[0]['implied']:.1f}"
    )
    expect(detail).to_contain_text("Next best explanation.")


def test_manual_entries(browser, stack, tmp_path, gridtrim, recorded):
    """The coupler is open and the tap has moved, and neither has a point."""
    tags = station.tags(position=13, coupler=False)
    tags = {name: row for name, row in tags.items() if not name.startswith(("coupler", "tap"))}
    raw, _, points, _, file = station.write(tmp_path, [tags] * 4)
    scans = [[json.loads(line)] for line in file.read_text().splitlines()]
    api = Api(stack, SimpleNamespace(case=raw, points_file=points, snapshots=scans))
    api.feed(0)
    page = stack.enter_context(visit(browser, api.url))
    expect(page.locator("#limits")).not_to_be_empty()
    for count, (text, name, value) in enumerate(
        [
            (station.COUPLER, "open", None),
            (station.TRANSFORMER, "Enter a position", 13),
            ("meter WEST.kv", "Enter a value", tags["WEST.kv"][-1]),
        ],
        1,
    ):
        find(page, text)
        button(page.locator("#detail"), name).click()
        confirm(page, value=value)
        eventually(lambda count=count: len(overrides(api)) == count)
        expect(page.locator("dialog[open]")).to_have_count(0)
    api.feed(1, 2)
    result = api.get("/v1/estimate")
    assert result["status"] == "ok"
    assert not (result["topology_errors"] or result["model_errors"] or result["outliers"])
    assert station.COUPLER in [each["name"] for each in api.get("/v1/topology")["open_switches"]]
    expect(page.locator("#detail")).to_contain_text("An operator has entered its value")
    (tmp_path / "case.zip").write_bytes(api.http.get("/v1/history/case").content)
    replayed = json.loads(
        gridtrim("estimate", "--case", tmp_path / "case.zip", "--out", "-")[1].splitlines()[-1]
    )
    assert [bus["vm_pu"] for bus in replayed["buses"]] == pytest.approx(
        [bus["vm_pu"] for bus in result["buses"]], abs=1e-9
    )

    for action, target, more, words in [
        ("set_tap", station.TRANSFORMER, {"value": 99}, "are 1 to 17"),
        ("set_tap", "L-1-2-1", {"value": 1}, "no tap positions"),
        ("force_switch", "none", {"closed": True}, "no switch 'none'"),
    ]:
        assert words in override(api, action, target, **more).json()["detail"]
    tap = next(each for each in overrides(api) if each["action"] == "set_tap")
    branch = next(each["id"] for each in result["branches"] if each["name"] == station.TRANSFORMER)
    assert api.get(f"/v1/branches/{branch}")["tap"]["position"] == 13
    api.http.delete(f"/v1/overrides/{tap['id']}")
    api.feed(3)
    assert api.get("/v1/estimate")["model_errors"] or api.get("/v1/estimate")["status"] != "ok"


def test_a_double_click_ends_one_override_and_a_colleagues_is_not_replaced_unasked(
    browser, api, recorded
):
    first, second = [name for name in recorded.points.name if ".p_flow" in name][:2]
    api.feed(0)
    for point in first, second:
        override(api, "disable_point", point, operator="night desk", reason="x" * 300)
    with visit(browser, f"{api.url}/#view=overrides", base=api.url, refusals=True) as page:
        button(page, "End").dblclick()
        assert page.evaluate("document.querySelector('#overrides').scrollWidth") < 900
        button(page, "End it").dblclick()
        expect(page.locator("#overrides tbody tr")).to_have_count(1)
        expect(page.locator("dialog[open]")).to_have_count(0)
        assert [each["target"] for each in overrides(api)] == [second]
        find(page, second)
        button(page, "Enter a value").click()
        confirm(page, value=5)
        expect(page.locator("#override output")).to_contain_text("(night desk)")
        assert overrides(api)[0]["operator"] == "night desk"
        button(page, "Replace it").click()
        eventually(lambda: [each["value"] for each in overrides(api)] == [5])


def test_an_override_that_is_not_stored_or_not_answered_is_reported_as_it_is(
    browser, api, recorded
):
    point = next(name for name in recorded.points.name if ".p_flow" in name)
    api.feed(0)
    with visit(browser, f"{api.url}/#kind=meter&id={point}", base=api.url, refusals=True) as page:

        def lose_the_answer(route):
            if route.request.method != "POST":
                return route.continue_()
            route.fetch()
            return route.abort()

        page.route("**/v1/overrides", lose_the_answer)
        button(page, "Take out of use").click()
        confirm(page)
        expect(page.locator("#said")).to_have_text(re.compile("^In force.*could not be stored"))
        assert len(overrides(api)) == 1


def test_an_rtu_that_is_out_of_use_is_neither_missing_nor_silent(browser, api, recorded):
    point = next(name for name in recorded.points.name if ".p_flow" in name)
    rtu = point.partition(".")[0]
    api.feed(0)
    override(api, "disable_rtu", rtu)
    api.feed(2, 3)
    assert "rtu_silent" not in [each["code"] for each in api.get("/v1/warnings")["warnings"]]
    eventually(lambda: api.get("/v1/history/events", kind="override")["events"])
    assert api.get("/v1/history/meters", point=point)["meters"][0]["availability"] == 1
    with visit(browser, f"{api.url}/#kind=meter&id={point}", base=api.url) as page:
        expect(page.locator("#detail")).to_contain_text("An operator has taken it out of use")
        expect(page.locator("#detail")).not_to_contain_text(re.compile("invalid|missing"))
        expect(page.locator("#banner")).to_contain_text("0missing")


def test_a_line_that_is_forced_open_names_the_override(browser, api, recorded):
    point = next(name for name in recorded.points.name if name.endswith(".status.1"))
    api.feed(0)
    override(api, "force_status", point, closed=False)
    api.feed(2)
    assert api.get("/v1/overview")["marks"]["wrong_labels"] == [
        "forced open by an override, but carries power"
    ]
    with visit(browser, api.url) as page:
        expect(page.locator("#problems")).to_contain_text("an operator's override forces it open")


@pytest.mark.parametrize("api", [{"operate_token": "secret"}], indirect=True)
def test_a_reader_is_told_why_there_are_no_buttons(browser, api):
    with visit(browser, f"{api.url}/#view=overrides", base=api.url, refusals=True) as page:
        expect(page.locator("#overrides")).to_contain_text("sign in with the operator's token")


def test_the_lists_after_a_restart_and_with_a_broken_history(browser, recorded, stack):
    directory = stack.enter_context(temporary_data_directory())
    with ExitStack() as before:
        (api := Api(before, recorded, directory)).feed(*range(OVERWHELMED + 1))
        override(api, "disable_rtu", recorded.points.rtu_names[0])
    api = Api(stack, recorded, directory)
    page = stack.enter_context(visit(browser, api.url, refusals=True))
    button(page, "Meter health").click()
    expect(page.locator("#health")).to_contain_text(min(recorded.bad(FAILED_RTU)))
    button(page, "Events").click()
    events = page.locator("#events")
    expect(events).to_contain_text("Breakdown.")
    api.feed(OVERWHELMED + 1)
    expect(events).to_contain_text("Restart. The service restarted.")
    expect(events).to_contain_text("a restart loses it")
    button(events, "RTUs").click()
    expect(events.locator("tbody")).not_to_contain_text("Breakdown.")
    page.get_by_label("Filter the events").fill("no such name")
    expect(events).to_contain_text("No events.")

    api.service.history._error = "the disk is full"
    expect(events).to_contain_text("Events cannot be read: the disk is full")
    button(page, "Overrides").click()
    expect(button(page, "End")).to_be_visible()


def test_a_degraded_spell_is_an_event(api, recorded):
    api.feed(0)
    for rtu in recorded.points.rtu_names[20:]:
        override(api, "disable_rtu", rtu)
    api.feed(2)
    assert api.get("/v1/warnings")["status"] == "degraded"
    (event,) = eventually(lambda: api.get("/v1/history/events", kind="degraded")["events"])
    assert event["message"] and event["end"] is None


def test_a_breakdown_is_one_short_problem_whose_count_is_the_banners(browser, api):
    api.feed(*range(OVERWHELMED + 1))
    doubted = api.get("/v1/overview")["counts"]["doubted"]
    with visit(browser, api.url) as page:
        expect(page.locator("#banner")).to_contain_text(f"do not trust {doubted} buses")
        problem = page.locator(".problem", has_text="Breakdown")
        expect(problem).to_contain_text(f" {doubted} doubted buses")
        assert problem.bounding_box()["height"] < 90
        problem.click()
        expect(page.locator("#detail")).to_contain_text("What the estimator found")


def test_the_quality_report_and_the_crews_list(browser, api, recorded):
    api.feed(*range(7))
    eventually(
        lambda: (
            api.get("/v1/history/quality")["breakdown"] and api.get("/v1/history/quality")["ok"] > 3
        )
    )
    report = eventually(lambda: (r := api.get("/v1/history/quality"))["outages"][0]["end"] and r)
    assert report["valid_share"] == (report["ok"] + report["degraded"]) / report["scans"] < 1
    assert [each["kind"] for each in report["outages"]] == ["breakdown"]
    with visit(browser, f"{api.url}/#view=quality", base=api.url, refusals=True) as page:
        view = page.locator("#quality")
        expect(view).to_contain_text(re.compile(r"% of \d+ scans had a valid solution"))
        expect(view).to_contain_text(re.compile("over 10 MW.*over 4 kV.*The worst meters"))
        rows = {(row["section"], row["item"]): row for row in csv_of(page)}
        assert rows["scans", "breakdown"]["value"] == "1"
        assert rows["worst meters", report["meters"][0]["point"]]["since"]
        day_before = datetime.now(UTC) - timedelta(days=1)
        page.get_by_label("until").fill(f"{day_before:%Y-%m-%dT%H:%M}")
        expect(view).to_contain_text("nothing of this period")
        page.get_by_label("since").fill("2999-01-01T00:00")
        expect(view).to_contain_text("since must be before until")

        button(page, "Meter health").click()
        expect(page.locator("#health")).to_contain_text("The CSV has all")
        row = next(row for row in csv_of(page) if row["kind"] == "p_flow")
        assert (
            row["unit"] == "MW"
            and row["bus name"]
            and row["equipment"]
            and row["since"] < row["until"]
        )
        in_mw = float(row["rms error (sigmas)"]) * float(row["sigma (unit)"])
        assert float(row["rms error (unit)"]) == pytest.approx(in_mw, rel=0.01)


def test_residuals_are_counted_in_mw_and_kv(api, recorded):
    api.feed(FAILED_RTU)
    counts = eventually(lambda: (r := api.get("/v1/history/quality"))["ok"] + r["degraded"] and r)[
        "residuals"
    ]
    rows = [row for row in api.get("/v1/points")["points"] if row["residual"] is not None]
    base_kv = dict(zip(recorded.network.buses.id, recorded.network.buses.base_kv, strict=True))
    sizes = {
        unit: [abs(r["residual"]) for r in rows if r["unit"] == unit] for unit in ("MW", "Mvar")
    }
    sizes["kV"] = [
        abs(r["residual"]) * (base_kv[r["bus"]] if r["unit"] == "pu" else 1)
        for r in rows
        if r["kind"] == "vm"
    ]
    for count in counts:
        own = np.array(sizes[count["unit"]])
        assert (count["readings"], count["over"]) == (len(own), (own > count["threshold"]).sum())


def test_a_report_shows_a_gap_and_has_ticks_and_hover(browser, recorded, tmp_path, gridtrim):
    start = parse_time(recorded.snapshots[0][0]["time"])
    times = [start + 2 * k + 480 * (k > 4) for k in range(10)]
    lines = [json.dumps(each) for time in times for each in recorded.stamped(0, time)]
    (file := tmp_path / "night.jsonl").write_text("\n".join(lines))
    assert (
        gridtrim("estimate", *recorded.model, "--snapshots", file, "--report", tmp_path / "r.html")[
            0
        ]
        == 0
    )
    with visit(browser, (tmp_path / "r.html").as_uri()) as page:
        expect(page.locator("#summary")).to_contain_text(
            f"8 min from {format_time(times[4])[11:19]}"
        )
        status = page.locator("#course figure").first
        assert status.locator("path.first").get_attribute("d").count("M") == 2
        expect(status).to_contain_text(re.compile("no data.*ok.*breakdown.*08:05"))
        status.locator("svg").hover()
        expect(status.locator("output")).to_contain_text("no data from 08:00:08")
