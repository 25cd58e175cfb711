"""The manual's pages, and the code in them."""

import re
import shlex
from itertools import groupby, takewhile
from pathlib import Path

ROOT = Path(__file__).parents[1]
DOCS = ROOT / "docs"
PAGES = [ROOT / "README.md", *sorted(DOCS.glob("*.md"))]
FENCE = re.compile(r"^ *```(\w*)\n(.*?)^ *```", re.S | re.M)


def fenced(page):
    """The language and the text of each block."""
    return FENCE.findall(page.read_text())


def blocks(page, language):
    return [text for written_in, text in fenced(page) if written_in == language]


def commands(script):
    """The words of each command, without comments and redirections."""
    for line in script.replace("\\\n", "").splitlines():
        words = shlex.split(line, comments=True)
        for is_operator, command in groupby(words, lambda word: word in ("&", "&&", "|")):
            if not is_operator:
                yield list(takewhile(lambda word: word != ">", command))


def commands_of(page):
    return [words for script in blocks(page, "sh") for words in commands(script)]
