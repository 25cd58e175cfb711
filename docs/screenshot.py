"""Make the README's picture of the demo. `make screenshot` runs it."""

import re
import shutil
import subprocess
import sys
from pathlib import Path

from playwright.sync_api import expect, sync_playwright

DEMO = [sys.executable, "-m", "gridtrim.service.cli", "demo", "--port", "0", "--in-process"]


def photograph(url: str) -> None:
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=shutil.which("chromium"))
        page = browser.new_page(viewport={"width": 1500, "height": 900})
        page.goto(url)
        page.get_by_role("button", name="Failed RTU").click()
        page.locator(".problem", has_text="reads zero").click()
        expect(page.locator("#detail table")).to_be_visible()
        page.get_by_role("button", name="Whole grid").click()
        page.wait_for_timeout(2500)
        page.screenshot(path=Path(__file__).with_name("dashboard.png"))


with subprocess.Popen(DEMO, stdout=subprocess.PIPE, text=True) as demo:
    try:
        address = next(
            found[0] for line in demo.stdout if (found := re.search(r"http://\S+", line))
        )
        next(line for line in demo.stdout if "found:" in line)
        photograph(address)
    finally:
        demo.terminate()
