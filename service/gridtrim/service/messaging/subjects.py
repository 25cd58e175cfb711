"""The names of the NATS subjects."""

import re

from gridtrim.schemas.settings import GRID_CHARACTERS

GRIDS = "gridtrim.grids"  # each service answers a request here with the name of its grid
_MAX_TOKEN = 64  # a server limits the length of a protocol line


def scada(grid: str, rtu: str) -> str:
    """An RTU's name is free text, so the subject gets only a cleaned and shortened form of it."""
    return f"gridtrim.{grid}.scada.{re.sub(f'[^{GRID_CHARACTERS}]', '_', rtu[:_MAX_TOKEN]) or '_'}"


def all_scada(grid: str) -> str:
    return f"gridtrim.{grid}.scada.>"


def estimate(grid: str) -> str:
    return f"gridtrim.{grid}.estimate"


def state(grid: str) -> str:
    return f"gridtrim.{grid}.state"


def interrogate(grid: str) -> str:
    return f"gridtrim.{grid}.interrogate"


def api(grid: str) -> str:
    return f"gridtrim.{grid}.api"
