"""What a program can rely on: import paths, signatures, routes, flags, answer fields and saved ids.

`python -m tests.surface`, run on a release, prints what its file in tests/data/released/ holds.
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
    "apportion": "Alternative ApportionError Baseline Estimate Export Fit Headroom Infeasible Invalid Losses "
    "Margin NoHeadroom Node NodeReport Period Progress Recommendation Report SharedFailure Stage StageReport "
    "Sweep System TableRow TooLarge Unreadable Unstable Unsupported estimate evaluate export fit headroom "
    "optimise read recommend simulate sweep",
    "app.api": "create_app serve",
    "app.balancers.reading": "Config ConfigNode is_config read_config",
    "app.cli": "main",
    "app.export": "Export Format check_exportable export system_to_optimise written_system",
    "app.operations": "OPERATIONS Answer Context Document Operation as_document read_incidents render",
    "app.reading": "Reading format_of read_system system_document",
    "app.reading.incidents": "DateOrder Estimate NodeEstimate Window estimate",
    "app.reading.incidents.formats": "FORMATS Rows open_rows",
    "app.reading.node_tables": "read_node_table score_header",
    "app.reading.workbooks": "decode_any is_workbook refuse_sheet sheet_as_csv",
    "app.settings": "Settings",
    "optimise": "optimise",
    "optimise.headroom": "Headroom NoHeadroom headroom",
    "optimise.limits": "Limits StageLimits hold nearest_within stage_limits",
    "optimise.planning.sweep": "sweep",
    "optimise.recommendation": "RULES Alternative Performance Recommendation recommend",
    "optimise.sensitivity": "with_sensitivities",
    "optimise.sweep": "MAX_POINTS MAX_ROWS RefusedPoint SolvedPoint Sweep sweep",
    "optimise.weights": "as_reported best_weights optimise",
    "solver": "ApportionError Infeasible Invalid Node Period Report SharedFailure Stage System TableRow "
    "TooLarge Unreadable Unstable Unsupported as_json evaluate simulate",
    "solver.errors": "ApportionError Invalid TooLarge Unreadable Unstable Unsupported",
    "solver.network": "evaluate_network",
    "solver.network.solving": "is_separable solve_network",
    "solver.node.general": "estimated_seconds solve_general",
    "solver.pool.general_queue": "estimated_seconds solve_general",
    "solver.pool.solving": "Solved fixed_size_method solve_pool",
    "solver.queues": "ModulatedQueue MultiprocessorQueue PriorityQueue Queue QueueReport solve_queue",
    "solver.report": "Baseline Losses NodeReport Report Run Search StageReport as_json",
    "solver.simulation": "DEFAULT_MAX_JOBS MAX_JOBS MIN_JOBS simulate",
    "solver.system": "LARGEST_RATE MAX_CV MAX_NODES MAX_PERIODS MAX_QUEUE_LIMIT MAX_SERVERS MAX_STAGES "
    "PROBABILITY_SLACK SMALLEST_RATE SMALLEST_WEIGHT_RATIO Balancer Dispatch Ejection HealthChecks Node "
    "OnFailure Period ServiceShape SharedFailure Stage Strategy System TableRow check_rate",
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
    ("optimise?max_load=0.9", "backends.json"),
    ("recommend?format=nginx&precision=0.2", "thesis-figure-4.8.json"),
    ("fit", "access.log.gz"),
]
# Systems that need format 2, beside the examples.
SAVED_IN_FORMAT_2 = {
    "a rule and counted nodes": {
        "arrival_rate": 40,
        "dispatch": "least_connections",
        "balancer": "envoy",
        "retries": 1,
        "nodes": [{"name": "pod", "count": 3, "servers": 4, "service_time": "50ms", "max_rate": 60}],
    },
    "a profile and a shape": {
        "arrival_rate": 1,
        "load_profile": [{"duration": "9h", "factor": 0.5}, {"duration": "1h", "factor": 2}],
        "nodes": [{"service_time": {"p50": "20ms", "p99": "200ms"}, "model": "openai/small"}],
    },
}
SAVED = [
    "backends.json",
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
    bodies = {file: example(file) for file in SAVED}
    bodies |= {name: json.dumps(system) for name, system in SAVED_IN_FORMAT_2.items()}
    return {name: client.post("/v1/systems", content=body).json()["id"] for name, body in bodies.items()}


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
