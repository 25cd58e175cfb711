"""`gridtrim parameters`: which taps and impedances the meters can identify, before data flow."""

import math
from argparse import ArgumentParser, Namespace

from pydantic import Field

from gridtrim.schemas.errors import InputError
from gridtrim.schemas.estimation import EstimatorSettings
from gridtrim.service.cli.console import announce_compilation, printable
from gridtrim.service.cli.flags import ModelFiles, add_flags, read_settings

MAX_BRANCHES = 500  # each costs some tens of solves of the whole grid
_ROW = "{:>6}  {:<16} {:<15} {:>9} {:>8}  {}"


class ParametersSettings(ModelFiles):
    """The flags of `gridtrim parameters`."""

    branches: tuple[int, ...] = Field((), description="their ids (default: all)")


def configure(parser: ArgumentParser) -> None:
    add_flags(parser, ParametersSettings)


def _chosen(ids: tuple[int, ...], count: int) -> list[int]:
    if unknown := [number for number in ids if not 1 <= number <= count]:
        raise InputError(f"there is no branch {unknown[0]}; use 1 to {count}", "--branches")
    if len(ids or range(count)) > MAX_BRANCHES:
        raise InputError(f"name up to {MAX_BRANCHES} of the {count:,} branches", "--branches")
    return [number - 1 for number in ids or range(1, count + 1)]


def _verdict(least: float, like: str) -> str:
    if math.isfinite(least):
        return f"{least:.2g}"
    return "not identifiable: " + (f"it looks like {like}" if like else "the meters cannot see it")


def run(arguments: Namespace) -> None:
    options = read_settings(arguments, ParametersSettings)

    import numpy as np

    from gridtrim.engine.parameter_errors.detectability import detectabilities
    from gridtrim.engine.problem.model import GridModel
    from gridtrim.engine.warmup import compile_kernels

    loaded = options.load()
    names = loaded.network.branches.name
    branches = np.array(_chosen(options.branches, len(names)), np.int64)
    announce_compilation()
    compile_kernels()
    model = GridModel(loaded.network, loaded.points, EstimatorSettings())
    print(_ROW.format("branch", "name", "parameter", "value", "sigma", "least error named"))
    for each in detectabilities(model, branches) if len(branches) else ():
        kind, branch = model.parameters.place(each.parameter)
        factor = model.parameters.factor(each.parameter)
        value, sigma = factor * model.parameters.file[each.parameter], factor * each.sigma
        cells = f"{kind.name.lower()}, {kind.unit}", f"{value:.5g}", f"{sigma:.2g}"
        verdict = _verdict(factor * each.least, each.like)
        print(printable(_ROW.format(branch + 1, names[branch], *cells, verdict)))
