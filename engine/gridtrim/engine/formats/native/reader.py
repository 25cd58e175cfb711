"""Read a network file in our own format, and report its mistakes by line."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gridtrim.engine.formats.json_files import JsonPath, LineFinder, describe_path
from gridtrim.engine.formats.mistakes import MAX_LISTED, Mistakes
from gridtrim.engine.formats.native.assembly import assemble
from gridtrim.engine.formats.native.checks import find_mistakes
from gridtrim.engine.formats.text import quoted
from gridtrim.engine.network.model import Network
from gridtrim.schemas.errors import InputError
from gridtrim.schemas.network import FORMAT, VERSION, NetworkFile

_CAUSES = {
    "missing": "is required",
    "extra_forbidden": "is no field of this format; check its spelling",
    "union_tag_not_found": "needs a kind: line or transformer",
    "union_tag_invalid": "has an unknown kind; use line or transformer",
    "model_type": "should be an object",
}


def network_from_json(document: Any, path: Path, text: str = "") -> Network:
    """The network of a parsed file. With the file's text, mistakes name their lines."""
    _check_header(document, path)
    try:
        file = NetworkFile.model_validate(document)
    except ValidationError as error:
        found = list(dict(_explained(error)).items())
    else:
        if not (found := list(find_mistakes(file))):
            return assemble(file, path.stem)
    raise _input_error(found, document, path, text)


def _check_header(document: Any, path: Path) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        cause = f'this is no network: it needs "format": "{FORMAT}", or to come from pandapower'
        raise InputError(cause, path)
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        cause = f"the file has version {version}, and this gridtrim reads {VERSION}; upgrade it"
        raise InputError(cause, path)


def _explained(error: ValidationError) -> Iterator[tuple[JsonPath, str]]:
    for problem in error.errors(include_url=False):
        json_path, value = problem["loc"], problem["input"]
        cause = problem["msg"].removeprefix("Input ").removeprefix("List ")
        if json_path[:1] == ("branches",):  # pydantic adds the member of a union that it tried
            json_path = json_path[:2] + json_path[3:]
        if json_path[-1:] in (("str",), ("int",)) and problem["type"] != "extra_forbidden":
            json_path, cause = json_path[:-1], "should be a node's name or number"
        if not isinstance(value, dict | list):
            cause += f", not {quoted(value) if isinstance(value, str) else value}"
        yield json_path, _CAUSES.get(problem["type"], cause)


def _input_error(
    found: list[tuple[JsonPath, str]], document: Any, path: Path, text: str
) -> InputError:
    def cause(row: int) -> str:
        return f"{describe_path(document, found[row][0])} {found[row][1]}"

    if not text:
        return InputError(cause(0), path)
    finder, mistakes = LineFinder(text), Mistakes(path)
    lines = np.array([finder.line(json_path) for json_path, _ in found[:MAX_LISTED]])
    mistakes.add_where(np.ones(len(found), bool), lines, cause)
    return mistakes.error()
