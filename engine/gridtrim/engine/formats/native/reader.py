"""Read a network file of our own, and say where it is wrong."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
from pydantic import ValidationError

from gridtrim.engine.formats.documents import Place, Places, described
from gridtrim.engine.formats.mistakes import MAX_LISTED, Mistakes
from gridtrim.engine.formats.native.assembly import assemble
from gridtrim.engine.formats.native.checks import find_mistakes
from gridtrim.engine.formats.text import shown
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


def network_in(document: Any, path: Path, text: str = "") -> Network:
    """The network of a parsed file. With the file's text, mistakes name their lines."""
    _check_header(document, path)
    try:
        file = NetworkFile.model_validate(document)
    except ValidationError as error:
        found = list(dict(_explained(error)).items())
    else:
        if not (found := list(find_mistakes(file))):
            return assemble(file, path.stem)
    raise _refusal(found, document, path, text)


def _check_header(document: Any, path: Path) -> None:
    if not isinstance(document, dict) or document.get("format") != FORMAT:
        cause = f'this is no network: it needs "format": "{FORMAT}", or to come from pandapower'
        raise InputError(cause, path)
    version = document.get("version")
    if isinstance(version, int) and version > VERSION:
        cause = f"the file has version {version}, and this gridtrim reads {VERSION}; upgrade it"
        raise InputError(cause, path)


def _explained(error: ValidationError) -> Iterator[tuple[Place, str]]:
    for problem in error.errors(include_url=False):
        place, value = problem["loc"], problem["input"]
        cause = problem["msg"].removeprefix("Input ").removeprefix("List ")
        if place[:1] == ("branches",):  # pydantic adds the member of a union that it tried
            place = place[:2] + place[3:]
        if place[-1:] in (("str",), ("int",)) and problem["type"] != "extra_forbidden":
            place, cause = place[:-1], "should be a node's name or number"
        if not isinstance(value, dict | list):
            cause += f", not {shown(value) if isinstance(value, str) else value}"
        yield place, _CAUSES.get(problem["type"], cause)


def _refusal(found: list[tuple[Place, str]], document: Any, path: Path, text: str) -> InputError:
    def cause(row: int) -> str:
        return f"{described(document, found[row][0])} {found[row][1]}"

    if not text:
        return InputError(cause(0), path)
    places, mistakes = Places(text), Mistakes(path)
    lines = np.array([places.line(place) for place, _ in found[:MAX_LISTED]])
    mistakes.add_where(np.ones(len(found), bool), lines, cause)
    return mistakes.error()
