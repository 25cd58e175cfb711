"""Real Chromium, which notes every console error and every request that leaves the service."""

from contextlib import contextmanager

from playwright.sync_api import expect, sync_playwright

from service.support import PATIENCE_S, tool

QUIET = ["--disable-background-networking", "--disable-component-update", "--disable-sync"]


def button(page, name):
    return page.get_by_role("button", name=name, exact=True).first


@contextmanager
def chromium():
    expect.set_options(timeout=1000 * PATIENCE_S / 4)
    with sync_playwright() as playwright:
        browser = playwright.chromium.launch(executable_path=tool("chromium"), args=QUIET)
        yield browser
        browser.close()


@contextmanager
def visit(browser, url, width=1280, height=720, refusals=False, base=None, **options):
    """With `refusals`, the browser's own lines on requests that failed are expected."""
    context, troubles = (
        browser.new_context(viewport={"width": width, "height": height}, **options),
        [],
    )

    def on_console(message):
        is_expected = refusals and message.text.startswith("Failed to load resource")
        troubles.extend([message.text] * (message.type in ("error", "warning") and not is_expected))

    def on_request(request):
        is_ours = request.url.removeprefix("blob:").startswith((base or url, "data:"))
        troubles.extend([request.url] * (not is_ours))

    with context:
        page = context.new_page()
        page.on("console", on_console)
        page.on("request", on_request)
        page.on("pageerror", lambda error: troubles.append(error.stack))
        page.goto(url)
        yield page
        assert troubles == []
