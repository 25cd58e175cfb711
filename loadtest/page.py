"""What an open dashboard costs: the bytes of a poll, and how long the page takes to answer."""

import shutil
from argparse import Namespace
from itertools import cycle, islice

import numpy as np

from report import Report, table
from rig import HOST, SCAN_S, Rig

MOST_SHARE = 0.1  # of the whole result's bytes
RESPONSIVE_MS = 100  # what a person takes for immediate
# Two animation frames follow each key: the first draws, and the second begins once that shows.
PRESS = """async (key) => {
  const start = performance.now();
  document.querySelector("canvas").dispatchEvent(new KeyboardEvent("keydown", { key }));
  await new Promise((done) => requestAnimationFrame(() => requestAnimationFrame(done)));
  return performance.now() - start;
}"""
KEYS = ["ArrowLeft", "ArrowRight"] * 5 + ["+"] * 8 + ["ArrowUp", "ArrowDown"] * 2 + ["-"] * 8
LAYERS = {"voltage": "Voltage", "flows": "Flows and loading", "tolerance": "Bad meters survived"}


def _bytes(rig: Rig, route: str) -> int:
    with rig.http() as http:
        http.request("GET", f"/v1/{route}", headers={"Accept-Encoding": "gzip"})
        return len(http.getresponse().read())


def page(rig: Rig, frames: list[bytes], _: int, __: Namespace, report: Report) -> None:
    from playwright.sync_api import sync_playwright

    rows, whole = [], _bytes(rig, "estimate")
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        tab = browser.new_page(viewport={"width": 1920, "height": 1080})
        tab.goto(f"http://{HOST}:{rig.active.port}")
        tab.wait_for_selector("#banner .figure")
        for (name, label), frame in zip(LAYERS.items(), islice(cycle(frames), 3), strict=True):
            tab.get_by_role("button", name=label).click()
            rig.await_result(rig.send(frame))
            tab.wait_for_timeout(1000 * SCAN_S)
            ms = [tab.evaluate(PRESS, key) for key in KEYS]
            size = _bytes(rig, "overview") + _bytes(rig, f"layers/{name}")
            rows.append((name, size, size / whole, *np.percentile(ms, [50, 100])))
            report.axes.plot(ms, "o-", label=name)
    table(("layer", "bytes a frame", "of the whole result", "median ms a key", "most"), rows)
    report.axes.set(xlabel="key", ylabel="ms until it shows", ylim=0)
    report.at_most("a poll's share of the whole result", max(row[2] for row in rows), MOST_SHARE)
    report.at_most(
        "median ms from a key to its picture", max(row[3] for row in rows), RESPONSIVE_MS
    )
