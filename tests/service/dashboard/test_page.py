"""An operator's day, in a real browser on the running service."""

import csv
import json
import re
import signal
import subprocess
import time
from contextlib import ExitStack

import pytest
from playwright.sync_api import expect

from service.dashboard.browser import button, visit
from service.local import Api
from service.support import GRIDTRIM, serve

FAILED_RTU, OVERWHELMED = 1, 5
HOSTILE = ["<script>document.title=1</script><img src=x>", "=cmd()"]


def pixels(page):
    page.evaluate("new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)))")
    return page.evaluate("document.querySelector('canvas').toDataURL()")


def test_a_fault_appears_is_found_by_keyboard_and_clears(
    browser, api, recorded, tmp_path, gridtrim
):
    api.feed(0)
    with visit(browser, api.url) as page:
        banner, problems, detail = map(page.locator, ("#banner h1", "#problems", "#detail"))
        expect(banner).to_have_text("OK")
        calm = pixels(page)
        api.feed(FAILED_RTU)
        rtu = min(recorded.bad(FAILED_RTU)).partition(".")[0]
        expect(problems).to_contain_text(
            re.compile(rf"RTU {rtu} reads zero since 08:00:02: \d+ meters")
        )
        assert pixels(page) != calm
        while "problem" not in page.evaluate("document.activeElement.className"):
            page.keyboard.press("Tab")
        page.keyboard.press("Enter")
        expect(page.locator("canvas")).to_have_attribute("data-chosen", rtu[1:])
        button(detail, min(recorded.bad(FAILED_RTU))).press("Enter")
        expect(detail.get_by_role("img")).to_have_attribute("aria-label", re.compile("measured"))
        api.feed(2, 3, 4, OVERWHELMED)
        expect(banner).to_contain_text("BREAKDOWN")
        expect(problems.get_by_role("button").first).to_contain_text("Too many bad meters")
        api.feed(6)
        expect(banner).to_have_text("OK")
        expect(problems).to_have_text("No problems")

        button(page, "Events").click()
        row = page.locator("#events tr", has_text="Do not trust").first
        with page.expect_download() as saved:
            button(row, "Download").click()
        saved.value.save_as(tmp_path / "case.zip")
    replayed = gridtrim("estimate", "--case", tmp_path / "case.zip", "--out", "-")[1]
    assert json.loads(replayed.splitlines()[-1])["status"] == "breakdown"


def test_the_map_is_searched_moved_and_layered(browser, api):
    api.feed(0)
    with visit(browser, api.url, color_scheme="dark") as page:
        expect(page.locator("#banner h1")).to_have_text("OK")
        page.keyboard.type("/12\n")
        expect(page.locator("#detail h2")).to_contain_text("Bus 12")
        page.keyboard.press("Escape")
        page.locator("canvas").press("Enter")  # the bus that was found is at the centre
        expect(page.locator("#detail")).to_contain_text("reported")
        seen = [pixels(page)]
        for key in ("ArrowLeft", "+"):
            page.locator("canvas").press(key)
            seen.append(pixels(page))
        for name in ("Flows and loading", "Bad meters survived", "Light / dark", "Whole grid"):
            button(page, name).click()
            page.wait_for_function(
                "(last) => document.querySelector('canvas').toDataURL() != last", arg=seen[-1]
            )
            seen.append(pixels(page))
        assert len(set(seen)) == len(seen)
        assert page.evaluate("document.documentElement.scrollWidth") == 1280


def test_a_stopped_feed_and_a_stopped_service_never_look_live(browser, recorded, tmp_path):
    words = "--stale-scans", "2", "--wait-s", "0", "--recorded-feed"
    with serve(tmp_path, *recorded.model, *words) as served:
        url = str(served.http.base_url)
        with visit(browser, url, refusals=True) as page:
            banner, body = page.locator("#banner h1"), page.locator("body")
            expect(banner).to_contain_text("NO ESTIMATE")
            for scan, stop, word in ((0, None, "STALE"), (2, signal.SIGKILL, "NO CONNECTION")):
                served.http.post("/v1/snapshots", json=recorded.snapshots[scan])
                expect(banner).to_have_text("OK")
                expect(body).to_have_attribute("data-stale", "false")
                if stop:
                    served.stop(stop)
                expect(banner).to_contain_text(word)
                expect(body).to_have_attribute("data-stale", "true")


def test_late_readings_are_never_ok_and_hide_no_breakdown(browser, recorded, tmp_path):
    words = "--stale-scans", "1000", "--wait-s", "0", "--max-lag-s", "600"
    with serve(tmp_path, *recorded.model, *words) as served:
        start = time.time() - 22 * 60 - 10

        def feed(number, stamp):
            served.http.post("/v1/snapshots", json=recorded.stamped(number, stamp))
            served.result(number + 1)

        feed(0, start)
        with visit(browser, str(served.http.base_url)) as page:
            banner, word = page.locator("#banner"), page.locator("#banner h1")
            expect(word).to_have_text("▲ LATE")
            expect(banner).to_have_attribute("data-state", "late")
            expect(banner).to_contain_text(re.compile(r"2\d min behind the clock.*2\d minold"))
            for number in range(1, OVERWHELMED + 1):
                feed(number, start + 2 * number)
            expect(word).to_have_text("✖ BREAKDOWN, LATE")
            expect(banner).to_have_attribute("data-state", "breakdown")
            feed(OVERWHELMED + 1, time.time())
            expect(word).to_have_text("OK")


@pytest.mark.parametrize("api", [{"token": "view", "operate_token": "sésame"}], indirect=True)
def test_sign_in_and_take_a_point_out_of_use(browser, api):
    api.http.headers["Authorization"] = "Bearer view"
    api.feed(0)
    with visit(browser, api.url) as page:

        def sign_in(token):
            page.get_by_label("Token").fill(token)
            page.keyboard.press("Enter")

        sign_in("wrong")
        expect(page.locator("#sign-in output")).to_contain_text("does not take")
        sign_in("view")
        button(page, "Meter health").click()
        expect(page.locator("#health")).to_contain_text("The CSV has all")
        expect(button(page, "Take out of use")).to_have_count(0)
        button(page, "Sign out").click()
        sign_in("sésame")
        button(page, "Meter health").click()
        button(page, "Take out of use").click()
        page.get_by_label("Reason").fill("<i>worn")
        button(page, "Confirm").click()
        button(page, "Overrides").click()
        expect(page.locator("#overrides")).to_contain_text("<i>worn")
        assert api.get("/v1/overrides")["overrides"][0]["action"] == "disable_point"
        button(page, "End").click()
        button(page, "End it").click()
        expect(page.locator("#overrides")).not_to_contain_text("<i>worn")


@pytest.fixture
def renamed(recorded, tmp_path):
    """The points file and the recording, with hostile names for two of the failed RTU's meters."""
    files = []
    for source in (recorded.points_file, recorded.file):
        text = source.read_text()
        for old, new in zip(sorted(recorded.bad(FAILED_RTU)), HOSTILE, strict=False):
            text = re.sub(rf'{re.escape(old)}(?=[",])', new, text)
        files.append(tmp_path / source.name)
        files[-1].write_text(text)
    return files


def test_names_stay_text_on_the_page_and_in_the_csv(browser, recorded, renamed):
    with ExitStack() as stack:
        api = Api(stack, recorded, points=renamed[0])
        lines = renamed[1].read_text().splitlines()[: 2 * len(recorded.snapshots[0])]
        api.http.post("/v1/snapshots", content=f"[{','.join(lines)}]")
        page = stack.enter_context(visit(browser, api.url, refusals=True))
        page.locator(".problem", has_text="reads zero").click()
        button(page, "Meter health").click()
        for name in HOSTILE:
            button(page.locator("#health"), name).click()
            expect(page.locator("#detail h2")).to_have_text(f"Meter {name}")
        assert page.locator("body script, img").count() == 0
        with page.expect_download() as saved:
            button(page, "Export CSV").click()
        names = [row[0] for row in csv.reader(saved.value.path().read_text().splitlines())]
        assert HOSTILE[0] in names and "'=cmd()" in names


def test_a_report_stands_alone(browser, recorded, renamed, tmp_path, gridtrim):
    files, report = ("--points", renamed[0], "--snapshots", renamed[1]), tmp_path / "report.html"
    assert gridtrim("estimate", recorded.case, *files, "--report", report)[0] == 0
    with visit(browser, report.as_uri()) as page:
        expect(page.locator("#summary")).to_contain_text("7 frames")
        expect(page.locator("#banner h1")).to_contain_text("BREAKDOWN")
        expect(page.locator("#course svg")).to_have_count(7)
        page.get_by_role("combobox").select_option(index=1)  # the first has violations
        page.locator(".problem", has_text="reads zero").click()
        for name in HOSTILE:
            expect(page.locator("#offenders")).to_contain_text(name)
        assert page.locator("body script, img").count() == 0


def test_the_demos_buttons(browser, recorded):
    words = [*GRIDTRIM, "demo", "--port", "0", "--in-process", "--scan-s", "0.5"]
    with subprocess.Popen(words, stdout=subprocess.PIPE, text=True) as demo:
        try:
            url = next(
                found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))
            )
            next(line for line in demo.stdout if "found:" in line)
            with visit(browser, url) as page:
                for name, problem in (
                    ("Wrong breaker", "Wrong status"),
                    ("No fault", "No problems"),
                ):
                    button(page, name).click()
                    expect(page.locator("#problems")).to_contain_text(problem)
                expect(page.locator("#demo table")).to_contain_text(
                    re.compile(r"gridtrim\d.*least squares\d")
                )
        finally:
            demo.kill()


def test_the_api_documentation_needs_no_internet(browser, api):
    with browser.new_context() as context:
        page, asked = context.new_page(), []
        page.on("request", lambda request: asked.append(request.url))
        page.route(lambda url: not url.startswith(api.url), lambda route: route.abort())
        page.goto(f"{api.url}/docs")
        expect(page.get_by_text("The latest result, whole")).to_be_visible()
    assert all(url.startswith((api.url, "data:")) for url in asked)
