"""The examples of docs/python.md and docs/tables.md, run as they stand."""

import re
import shlex
from typing import get_args

import pytest

from gridtrim.schemas.tables import TableName, columns_of
from manual import DOCS, blocks


@pytest.mark.parametrize("page", ["python.md", "tables.md"])
def test_the_examples_print_what_they_say(page, gridtrim, tmp_path, monkeypatch, capfd):
    monkeypatch.chdir(tmp_path)
    for line in "".join(blocks(DOCS / page, "sh")).splitlines():
        assert gridtrim(*shlex.split(line)[1:])[0] == 0
    for code in blocks(DOCS / page, "python"):
        exec(code, {})
        printed = capfd.readouterr().out.splitlines()
        assert printed and set(re.findall(r"print.*  # (.*)", code)) <= set(printed)


def test_every_table_is_listed_with_its_columns():
    text = (DOCS / "tables.md").read_text()
    for name in get_args(TableName):
        assert f"| `{name}` | `{'` `'.join(columns_of([name]))}` |" in text
