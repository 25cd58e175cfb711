"""Flags and GRIDTRIM_* variables, both made from the fields of settings models.

pydantic-settings was tried for this. It rejects released spellings such as `--without causes
history`, its errors do not say whether a flag or a variable was wrong, and `--help` took 1.3 times
the CPU time with it.
"""

import os
from argparse import SUPPRESS, ArgumentParser, BooleanOptionalAction, Namespace
from pathlib import Path
from typing import TYPE_CHECKING, Any, Literal, TypeVar, get_args, get_origin

from pydantic import BaseModel, Field, SecretStr, ValidationError
from pydantic.fields import FieldInfo

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.settings import EncodingSettings, GridSettings

if TYPE_CHECKING:
    from gridtrim.service.model import LoadedModel

M = TypeVar("M", bound=BaseModel)
_POSITIONAL = ("network", "config")
_MODEL_ARGUMENTS = {"network", "points", "grid", "calibration", "encoding"}
_METAVARS = {"points": "FILE", "out": "PATH", "nats": "URL", "grid": "NAME", "encoding": "NAME"}
_METAVARS |= dict.fromkeys(("data", "history"), "FOLDER")


class NetworkArgument(EncodingSettings):
    """The network that a command reads."""

    network: str = Field(
        description="a network file (.json, .m, .mat, .raw, .rawx, .xiidm, .uct), "
        "CGMES (.zip or a folder), a case name such as case118, or example"
    )


class ModelFiles(NetworkArgument):
    """A network and its points file."""

    points: str = Field(description="the points file")

    def load(self) -> "LoadedModel":
        """Load the model, with whichever arguments of `load_model` these settings have."""
        from gridtrim.service.model import load_model

        places = getattr(self, "coordinates", None)
        return load_model(**self.model_dump(include=_MODEL_ARGUMENTS), places=places)

    def inputs(self, *others: Path | None) -> list[Path]:
        """The files that the command reads, which no output may replace."""
        from gridtrim.engine.formats.networks import network_path

        return [network_path(self.network), Path(self.points), *filter(None, others)]


class EstimationFiles(GridSettings, ModelFiles):
    """A network and its points, with the optional grid name, coordinates and calibration."""

    coordinates: Path | None = Field(
        None, description="a table of the buses' places: bus,latitude,longitude or bus,x,y"
    )
    calibration: Path | None = Field(
        None, description="correct the readings by these curves, from gridtrim calibrate fit"
    )


def add_flags(parser: ArgumentParser, *models: type[BaseModel], but: tuple[str, ...] = ()) -> None:
    fields = {name: field for model in models for name, field in _fields(model).items()}
    for name, field in sorted(fields.items(), key=lambda item: not item[1].is_required()):
        if name in but:
            continue
        options: dict[str, Any] = {"default": SUPPRESS, "help": _help(field)}
        if name in _POSITIONAL:
            parser.add_argument(name, nargs="?", metavar=name.upper(), **options)
        elif field.annotation is bool:
            parser.add_argument(flag(name), action=BooleanOptionalAction, **options)
        else:
            options |= {"nargs": "+", "action": "extend"} if _is_list(field) else {}
            parser.add_argument(flag(name), metavar=_metavar(name, field), **options)


def read_settings(arguments: Namespace, model: type[M]) -> M:
    """Each field from its flag, else its variable, else a secret's file, else its default."""
    values, sources = {}, {}
    for name, field in _fields(model).items():
        if hasattr(arguments, name):
            value, sources[name] = getattr(arguments, name), flag(name)
        elif value := os.environ.get(_variable(name)):
            sources[name] = _variable(name)
        elif _is_secret(name, field) and (path := os.environ.get(f"{_variable(name)}_FILE")):
            sources[name] = f"{_variable(name)}_FILE"
            value = _read_secret(Path(path), sources[name])
        else:
            continue
        if _is_list(field):
            value = (value if isinstance(value, str) else " ".join(value)).replace(",", " ").split()
        values[name] = value
    try:
        return model.model_validate(values)
    except ValidationError as error:
        problem = error.errors()[0]
        name = str(problem["loc"][0])
        if problem["type"] == "missing":
            cause = f"{flag(name)} is required: {_fields(model)[name].description}"
            raise InputError(cause) from None
        cause = problem["msg"][0].lower() + problem["msg"][1:]
        raise InputError(f"{cause}, not {problem['input']!r}", sources[name]) from None


def _is_secret(name: str, field: FieldInfo) -> bool:
    return SecretStr in get_args(field.annotation) or name == "nats"  # a URL may hold a password


def _read_secret(path: Path, variable: str) -> str:
    try:
        secret = path.read_text("utf-8-sig", "replace").strip()
    except OSError as error:
        raise InputError(f"{path} cannot be read: {error.strerror}", variable) from None
    if not secret:  # taken as no token, it would let anyone in
        raise InputError(f"{path} is empty", variable)
    return secret


def _fields(model: type[BaseModel]) -> dict[str, FieldInfo]:
    """By alias where there is one: pydantic keeps some names, such as `json`, for itself."""
    return {field.alias or name: field for name, field in model.model_fields.items()}


def flag(name: str) -> str:
    return name.upper() if name in _POSITIONAL else f"--{name.replace('_', '-')}"


def _variable(name: str) -> str:
    return f"GRIDTRIM_{name.upper()}"


def _is_list(field: FieldInfo) -> bool:
    return get_origin(field.annotation) is tuple


def _metavar(name: str, field: FieldInfo) -> str:
    kind = get_args(field.annotation)[0] if _is_list(field) else field.annotation
    if get_origin(kind) is Literal:
        return f"{{{','.join(get_args(kind))}}}"
    if {kind, *get_args(kind)} & {int, float}:
        return "N"
    return _METAVARS.get(name, "FILE" if Path in (kind, *get_args(kind)) else name.upper())


def _help(field: FieldInfo) -> str:
    text = (field.description or "").replace("%", "%%")
    if field.is_required():
        return f"{text} (required)"
    if field.annotation is bool or field.default in (None, ()):
        return text
    return f"{text} (default: {','.join(field.default) if _is_list(field) else field.default})"
