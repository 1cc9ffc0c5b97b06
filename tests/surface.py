"""What a program can rely on: import paths, signatures, routes, flags, answer fields and saved ids.

`python -m tests.surface`, run on a release, prints what tests/data/released.json holds.
"""

import inspect
import json
import tempfile
from importlib import import_module
from pathlib import Path

import typer.main

from tests.server import ROOT, running_server

# Every `__all__`, and whatever the manual and the examples import.
PUBLIC = {
    "app.api": "create_app serve",
    "app.cli": "main",
    "app.export": "Export Format check_exportable export",
    "app.reading": "Reading read_system system_document",
    "app.reading.incidents": "DateOrder Estimate NodeEstimate estimate",
    "app.settings": "Settings",
    "optimise": "optimise",
    "optimise.headroom": "Headroom headroom",
    "optimise.sensitivity": "with_sensitivities",
    "optimise.sweep": "MAX_POINTS Sweep sweep",
    "optimise.weights": "as_reported optimise",
    "solver": "ApportionError Invalid Node Report SharedFailure Stage System TableRow TooLarge Unreadable "
    "Unstable Unsupported as_json evaluate simulate",
    "solver.errors": "ApportionError Invalid TooLarge Unreadable Unstable Unsupported",
    "solver.network": "evaluate_network",
    "solver.pool.general_queue": "estimated_seconds solve_general",
    "solver.queues": "ModulatedQueue MultiprocessorQueue PriorityQueue Queue QueueReport solve_queue",
    "solver.report": "Baseline Losses NodeReport Report Run Search StageReport as_json",
    "solver.simulation": "DEFAULT_MAX_JOBS MAX_JOBS MIN_JOBS simulate",
    "solver.system": "Node SharedFailure Stage Strategy System TableRow",
}
QUESTIONS = [
    ("evaluate?percentiles=99&queue_lengths=true&sensitivity=true", "thesis-figure-4.8.json"),
    ("evaluate?method=isolated", "feedback.json"),
    ("optimise", "gateway.json"),
    ("optimise?strategy=table", "thesis-figure-4.8.json"),
    ("simulate?percentiles=99&precision=0.2", "thesis-figure-4.8.json"),
    ("sweep?start=100&stop=200&points=2&optimise=true", "gateway.json"),
    ("headroom?target=20ms", "gateway.json"),
    ("queue?percentiles=99", "queues/flush.yaml"),
    ("estimate", "incidents.csv"),
    ("read", "gateway.json"),
    ("evaluate?arrival_rate=1e9", "gateway.json"),
]
SAVED = [
    "feedback.json",
    "gateway.json",
    "pipeline.json",
    "providers.yaml",
    "shared-failure.json",
    "thesis-figure-4.8.json",
    "web-pool.json",
]


def parameters(thing):
    """The positional names in order, then the keywords, each with its default. None if not a callable."""
    if not (inspect.isfunction(thing) or inspect.isclass(thing)) or hasattr(thing, "model_fields"):
        return None
    found = {"positional": [], "defaults": {}, "keywords": []}
    for each in inspect.signature(thing).parameters.values():
        if each.kind is not each.VAR_KEYWORD:
            found["keywords" if each.kind is each.KEYWORD_ONLY else "positional"].append(each.name)
        if each.default is not each.empty:
            is_plain = isinstance(each.default, bool | int | float | str | None)
            found["defaults"][each.name] = each.default if is_plain else "..."
    return found


def signatures():
    return {
        f"{module}:{name}": parameters(getattr(import_module(module), name))
        for module, names in PUBLIC.items()
        for name in names.split()
    }


def flags():
    top = typer.main.get_command(import_module("app.cli.commands").command_line)
    context = typer.Context(top)
    return [
        f"{name} {flag}"
        for name in top.list_commands(context)
        for each in top.get_command(context, name).params
        for flag in (*each.opts, *each.secondary_opts)
    ]


def routes(client):
    return [
        f"{verb} {path} {name}".strip()
        for path, verbs in client.get("/openapi.json").json()["paths"].items()
        for verb, route in verbs.items()
        if verb != "parameters"
        for name in ["", *(each["name"] for each in route.get("parameters", ()))]
    ]


def field_paths(value, path=""):
    if isinstance(value, dict):
        return {path}.union(*(field_paths(part, f"{path}.{key}") for key, part in value.items()))
    if isinstance(value, list):
        return {path}.union(*(field_paths(part, f"{path}[]") for part in value))
    return {path}


def example(name):
    return (ROOT / "examples" / name).read_bytes()


def answer_fields(client):
    return {
        f"{question} {file}": sorted(
            field_paths(client.post(f"/v1/{question}", content=example(file)).json())
        )
        for question, file in QUESTIONS
    }


def saved_ids(client):
    return {file: client.post("/v1/systems", content=example(file)).json()["id"] for file in SAVED}


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as folder, running_server(Path(folder)) as server:
        surface = {
            "signatures": signatures(),
            "flags": flags(),
            "routes": routes(server.client),
            "answer_fields": answer_fields(server.client),
            "saved_ids": saved_ids(server.client),
        }
    print("{\n" + ",\n".join(f'"{key}": {json.dumps(part)}' for key, part in surface.items()) + "\n}")
