"""Imports run one way, and the two library packages know nothing of HTTP or the terminal."""

import ast
import re
import sys
import tomllib
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["solver", "optimise", "app"]
FOR_PEOPLE = {"fastapi", "starlette", "uvicorn", "http", "httpx", "typer", "rich", "matplotlib", "logging"}


def syntax(package):
    for path in (ROOT / package).rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            yield f"{path.relative_to(ROOT)}:{getattr(node, 'lineno', 0)}", node


def imports(package):
    """Each top-level name that the package imports, with a place where it does."""
    found = {}
    for place, node in syntax(package):
        if isinstance(node, ast.Import):
            found |= {alias.name.partition(".")[0]: place for alias in node.names}
        elif isinstance(node, ast.ImportFrom) and node.level == 0:
            found[node.module.partition(".")[0]] = place
    return found


def normalised(requirement):
    return re.sub(r"[_.]", "-", re.match(r"[\w.-]+", requirement)[0]).lower()


@pytest.mark.parametrize("package", ["solver", "optimise"])
def test_the_library_imports_nothing_above_it(package):
    found = imports(package)
    forbidden = {*LAYERS[LAYERS.index(package) + 1 :], *FOR_PEOPLE}
    assert "numpy" in found
    assert {name: place for name, place in found.items() if name in forbidden} == {}


@pytest.mark.parametrize("package", ["solver", "optimise"])
def test_the_library_neither_prints_nor_sets_globals(package):
    assert [
        place
        for place, node in syntax(package)
        if isinstance(node, ast.Global) or (isinstance(node, ast.Name) and node.id == "print")
    ] == []


def test_whatever_is_imported_is_declared_and_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {normalised(each) for each in project["dependencies"] + extras["dask"] + extras["postgres"]}
    providers = packages_distributions()
    undeclared = {
        name: place
        for package in LAYERS
        for name, place in imports(package).items()
        if name not in {*sys.stdlib_module_names, *LAYERS}
        and not declared & {normalised(each) for each in providers.get(name, ())}
    }
    assert undeclared == {}
    pins = (ROOT / "constraints.txt").read_text()
    assert declared <= set(re.findall(r"(?m)^([\w-]+)==", pins))
    assert "://" not in pins
