"""Rules of the layout that the layer contracts in pyproject.toml do not cover."""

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


@pytest.mark.parametrize("package", ["schemas", "engine"])
def test_only_the_service_touches_the_network(package):
    assert [found for found in imports(package) if found[1].split(".")[0] in NETWORKING] == []


def test_only_the_service_has_the_top_of_the_package():
    assert list(ROOT.glob("*/gridtrim/*.py")) == [ROOT / "service/gridtrim/__init__.py"]
    assert len(list(ROOT.glob("*/gridtrim/*/py.typed"))) == 3


@pytest.mark.parametrize("package", ["schemas", "engine", "service"])
def test_no_part_imports_from_the_top(package):
    """It is outside the contracts, and leads to the service."""
    ours = [found for found in imports(package) if found[1].split(".")[0] == "gridtrim"]
    assert [found for found in ours if found[1].count(".") < 2] == []


def test_constraints_hold_only_pins():
    lines = (ROOT / "constraints.txt").read_text().splitlines()
    assert [line for line in lines if line.count("==") != 1 or "/" in line] == []


@pytest.mark.parametrize("package", ["schemas", "engine", "service"])
def test_every_class_says_what_it_holds(package):
    trees = [ast.parse(path.read_text()) for path in (ROOT / package).rglob("*.py")]
    classes = [node for tree in trees for node in ast.walk(tree) if isinstance(node, ast.ClassDef)]
    assert [node.name for node in classes if not ast.get_docstring(node)] == []
