"""Imports run one way, service -> engine -> schemas."""

import ast
from pathlib import Path

import pytest

ROOT = Path(__file__).parents[1]
NETWORKING = {"asyncio", "socket", "ssl", "http", "urllib", "nats", "fastapi", "uvicorn"}


def imports(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text())):
            if isinstance(node, ast.Import):
                yield from ((path, alias.name) for alias in node.names)
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{path} has a relative import"
                yield from ((path, f"{node.module}.{alias.name}") for alias in node.names)


@pytest.mark.parametrize(
    ("package", "may_use"),
    [
        ("schemas", {"schemas"}),
        ("engine", {"schemas", "engine"}),
        ("service", {"schemas", "engine", "service"}),
    ],
)
def test_imports_run_one_way(package, may_use):
    used = {name.split(".")[1] for _, name in imports(package) if name.startswith("gridtrim.")}
    assert used == may_use


@pytest.mark.parametrize("package", ["schemas", "engine"])
def test_only_the_service_touches_the_network(package):
    assert [found for found in imports(package) if found[1].split(".")[0] in NETWORKING] == []


def test_gridtrim_is_a_namespace_package():
    assert list(ROOT.glob("*/gridtrim/__init__.py")) == []
    assert len(list(ROOT.glob("*/gridtrim/*/py.typed"))) == 3


def test_constraints_hold_only_pins():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert [line for line in lines if line.count("==") != 1 or "/" in line] == []
