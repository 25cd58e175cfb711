"""The manual's commands and Python examples run, and its links lead somewhere."""

import re
import shutil
from contextlib import chdir
from pathlib import Path
from urllib.parse import unquote

import pytest

from gridtrim.engine.warmup import compile_kernels
from gridtrim.service.app.demo.server import nats_server
from gridtrim.service.cli import main
from manual import DOCS, FENCE, PAGES, ROOT, blocks, commands, commands_of, fenced
from service.conftest import no_settings_from_outside  # noqa: F401
from service.deploy.test_packaging import settings_of
from service.support import eventually, serve, tool

TUTORIAL = DOCS / "tutorial.md"
SERVICE, NATS = "http://127.0.0.1:8000", "nats://127.0.0.1:4222"

# A command with one of these words is only parsed.
ENDLESS = {"demo", "serve", "replica", "gateway", "feed", "--iec104"}
USERS_FILES = {"model.raw", "grid.json"}  # service/test_guide.py makes them, and runs the guide
SLOW = {"case2869pegase"}

# The Python of these pages is run by service/gateways/test_core.py and service/test_guide.py.
RUN_ELSEWHERE = {"gateways.md", "import-export.md"}

each_page = pytest.mark.parametrize("page", PAGES, ids=lambda page: str(page.relative_to(ROOT)))


def run(words):
    assert main(words) == 0, f"gridtrim {' '.join(words)}"


def downloads():
    """The route of each plain GET in the manual, and the file that it is saved in, if any."""
    for words in (words for page in PAGES for words in commands_of(page) if words[0] == "curl"):
        if {"-d", "--data-binary", "-X"}.isdisjoint(words):
            saved = words[words.index("-o") + 1] if "-o" in words else None
            yield from ((w.removeprefix(SERVICE), saved) for w in words if w.startswith(SERVICE))


@pytest.fixture(scope="module")
def after_the_tutorial(tmp_path_factory):
    """The folder of a reader who has simulated, served and fed, and fetched what the pages do."""
    compile_kernels()  # or the service would take minutes to start
    folder = tmp_path_factory.mktemp("tutorial")
    with chdir(folder), nats_server(tool("nats-server")) as url:
        steps = {
            words[1]: [url if word == NATS else word for word in words[1:]]
            for words in commands_of(TUTORIAL)
            if words[0] == "gridtrim"
        }
        run(steps["simulate"])
        with serve(folder, *steps["serve"][1:]) as server:
            eventually(lambda: server.http.get("/healthz").json()["bus"] == "connected")
            run([*steps["feed"], "--speed", "20"])
            last = "2026-01-05T08:00:58Z"
            eventually(lambda: server.http.get("/v1/outliers").json().get("time") == last)
            answers = {}
            for route, saved in downloads():
                answers[route] = server.http.get(route)
                if saved:
                    Path(saved).write_bytes(answers[route].content)
            assert server.stop() == 0
    return folder, answers


def test_the_service_answers_each_request(after_the_tutorial):
    _, answers = after_the_tutorial
    assert answers and {route: a.text for route, a in answers.items() if a.is_error} == {}


@each_page
def test_the_examples_run(page, after_the_tutorial, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(shutil.copytree(after_the_tutorial[0], tmp_path / "reader"))
    names = {"__name__": "__main__"}
    for language, text in fenced(page):
        if language == "python" and page.name not in RUN_ELSEWHERE:
            exec(compile(text, page.name, "exec"), names)
        for program, *words in commands(text) if language == "sh" else ():
            if program == "export":
                for word in words:
                    monkeypatch.setenv(*word.split("=", 1))
            elif program == "gridtrim" and (ENDLESS | USERS_FILES | SLOW) & set(words):
                settings_of(words, {})
            elif program == "gridtrim":
                run(words)
    if page == TUTORIAL:
        (shown,) = blocks(page, "")
        assert set(shown.splitlines()) <= set(capfd.readouterr().out.splitlines())


def anchors(page):
    """As GitHub makes them from the headings."""
    headings = re.findall(r"^#+ (.+)", FENCE.sub("", page.read_text()), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def links(page):
    """Each relative link as it is written, with its file and its anchor."""
    for link in re.findall(r"\]\((?!\w+:)([^)\s]+)\)", FENCE.sub("", page.read_text())):
        path, _, anchor = unquote(link).partition("#")
        yield link, (page.parent / path).resolve() if path else page, anchor


@each_page
def test_the_links_resolve(page):
    broken = [
        link
        for link, file, anchor in links(page)
        if not file.exists() or (anchor and anchor not in anchors(file))
    ]
    assert broken == []


@each_page
def test_the_tests_and_scripts_that_are_named_exist(page):
    text = page.read_text()
    named = re.findall(r"(?<![\w/.])(?:tests|loadtest|deploy)/[\w/@.-]*[\w/]", text)
    assert [path for path in named if not (ROOT / path).exists()] == []
    assert "../shared" not in text  # a clone has no such folder


def test_every_page_is_in_the_index():
    index = DOCS / "README.md"
    assert set(DOCS.glob("*.md")) - {file for _, file, _ in links(index)} == {index}
