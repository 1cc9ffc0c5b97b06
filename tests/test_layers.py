"""Imports run one way, and the two library packages know nothing of HTTP or the terminal."""

import ast
import re
import sys
import tomllib
from functools import cache
from graphlib import CycleError, TopologicalSorter
from importlib.metadata import packages_distributions
from pathlib import Path

import pytest

ROOT = Path(__file__).parent.parent
LAYERS = ["solver", "optimise", "app", "apportion"]
FOR_PEOPLE = {"fastapi", "starlette", "uvicorn", "http", "httpx", "typer", "rich", "matplotlib", "logging"}


@cache
def nodes_of(path):
    return list(ast.walk(ast.parse(path.read_text(encoding="utf-8"))))


def syntax(package):
    for path in (ROOT / package).rglob("*.py"):
        name = str(path.relative_to(ROOT))
        for node in nodes_of(path):
            yield f"{name}:{getattr(node, 'lineno', 0)}", node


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


def module_graph(root, packages):
    """Each module's imports among `packages`, those inside functions included."""
    files = {
        ".".join(path.relative_to(root).with_suffix("").parts).removesuffix(".__init__"): path
        for package in packages
        for path in (root / package).rglob("*.py")
    }
    graph = {name: set() for name in files}
    for name, path in files.items():
        for node in nodes_of(path):
            if isinstance(node, ast.Import):
                graph[name] |= {alias.name for alias in node.names}
            elif isinstance(node, ast.ImportFrom):
                assert node.level == 0, f"{name} has a relative import."
                inner = [f"{node.module}.{alias.name}" for alias in node.names]
                graph[name] |= {each if each in files else node.module for each in inner}
    return {name: imported & files.keys() for name, imported in graph.items()}


def cycle(graph, depth):
    """One among the files and folders so many levels down, if there is any."""

    def part(name):
        return ".".join(name.split(".")[:depth])

    sorter = TopologicalSorter()
    for name, imported in graph.items():
        sorter.add(part(name), *{part(each) for each in imported} - {part(name)})
    try:
        sorter.prepare()
    except CycleError as found:
        return found.args[1]
    return None


def test_no_files_or_folders_import_each_other_in_a_circle():
    graph = module_graph(ROOT, LAYERS)
    assert [found for depth in range(1, 6) if (found := cycle(graph, depth))] == []


def test_a_circle_of_folders_is_found_even_inside_a_function(tmp_path):
    for file, text in {
        "a/x": "from top.b import y",
        "a/z": "",
        "b/y": "def f():\n    import top.a.z",
    }.items():
        path = tmp_path / "top" / f"{file}.py"
        path.parent.mkdir(parents=True, exist_ok=True)
        path.write_text(text)
    graph = module_graph(tmp_path, ["top"])
    assert (set(cycle(graph, 2)), cycle(graph, 3)) == ({"top.a", "top.b"}, None)


def test_the_tests_neither_import_benchmarks_nor_read_a_stopwatch():
    assert imports("tests").get("benchmarks") is None
    stopwatches = {"perf_counter", "process_time", "thread_time", "getrusage"}
    assert [
        place
        for place, node in syntax("tests")
        if {getattr(node, "attr", None), getattr(node, "id", None)} & stopwatches
    ] == []


def test_whatever_is_imported_is_declared_and_pinned():
    project = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
    extras = project["optional-dependencies"]
    declared = {
        normalised(each)
        for each in project["dependencies"] + extras["dask"] + extras["postgres"] + extras["pandas"]
    }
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
