"""Import an optional library, or say which extra brings it."""

from importlib import import_module
from typing import Any

from gridtrim.schemas.errors import InputError


def import_extra(module: str, extra: str, source: object) -> Any:
    try:
        return import_module(module)
    except ImportError:
        cause = f"this needs {module}: pip install 'gridtrim[{extra}]'"
        raise InputError(cause, source) from None
