"""The questions that the product answers. The API and the command line both call these, and nothing below.

operation = OPERATIONS["optimise"]
answer = operation.run(data, operation.options.parse({"objective": "p99"}), Context())
print(render(answer), end="")
"""

import json
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from app.options import (
    EstimateOptions,
    EvaluateOptions,
    ExportOptions,
    HeadroomOptions,
    OptimiseOptions,
    Options,
    QueueOptions,
    ReadOptions,
    SimulateOptions,
    SweepOptions,
)
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report, as_json
from solver.system import System

Document = dict[str, Any]
# Only `export` answers in text.
Answer = Document | str


@dataclass(frozen=True)
class Context:
    progress: OnProgress = ignore_progress
    mapper: Mapper = map


@dataclass(frozen=True)
class Operation:
    name: str
    summary: str
    options: type[Options]
    run: Callable[[bytes, Any, Context], Answer]


def render(answer: Answer) -> str:
    """The body of the HTTP answer. JSON takes one line."""
    if isinstance(answer, str):
        return answer
    return json.dumps(answer, allow_nan=False, separators=(",", ":")) + "\n"


def _read(data: bytes, options: ReadOptions) -> tuple[System, list[str]]:
    from app.reading import read_system

    reading = read_system(data, arrival_rate=options.arrival_rate, encoding=options.encoding)
    system = reading.system.with_strategy(options.strategy) if options.strategy else reading.system
    return system, list(reading.warnings)


def _answer(result: object, warnings: list[str]) -> Document:
    document: Document = as_json(result)
    document["warnings"] = [*warnings, *document.get("warnings", ())]
    return document


def _chosen(options: Options, *names: str) -> dict[str, Any]:
    return {name: getattr(options, name) for name in names}


ANALYSIS = ("method", "tolerance", "percentiles")
EVALUATION = (*ANALYSIS, "queue_lengths", "expand", "verify", "seed")
SEARCH = ("search", "objective", "max_loss")


def _with_sensitivities(system: System, report: Report, options: EvaluateOptions, context: Context) -> Report:
    if not options.sensitivity:
        return report
    from optimise.sensitivity import with_sensitivities

    return with_sensitivities(
        system, report, **_chosen(options, "objective", "tolerance"), progress=context.progress
    )


def _best(system: System, options: OptimiseOptions, context: Context) -> Report:
    from optimise.weights import optimise

    report = optimise(system, **_chosen(options, *EVALUATION, *SEARCH), progress=context.progress)
    return _with_sensitivities(system, report, options, context)


def read(data: bytes, options: ReadOptions, context: Context) -> Document:
    from app.reading import system_document

    system, warnings = _read(data, options)
    return {"system": system_document(system), "warnings": warnings}


def evaluate(data: bytes, options: EvaluateOptions, context: Context) -> Document:
    from solver.evaluation import evaluate

    system, warnings = _read(data, options)
    report = evaluate(system, **_chosen(options, *EVALUATION), progress=context.progress)
    return _answer(_with_sensitivities(system, report, options, context), warnings)


def optimise(data: bytes, options: OptimiseOptions, context: Context) -> Document:
    system, warnings = _read(data, options)
    return _answer(_best(system, options, context), warnings)


def simulate(data: bytes, options: SimulateOptions, context: Context) -> Document:
    from solver.simulation import simulate

    system, warnings = _read(data, options)
    budget = {"max_jobs": options.max_jobs} if options.max_jobs else {}
    report = simulate(
        system,
        **_chosen(options, "seed", "precision", "percentiles"),
        **budget,
        mapper=context.mapper,
        progress=context.progress,
    )
    return _answer(report, warnings)


def sweep(data: bytes, options: SweepOptions, context: Context) -> Document:
    from optimise.sweep import sweep

    system, warnings = _read(data, options)
    result = sweep(
        system,
        start=float(options.start),
        stop=float(options.stop),
        **_chosen(options, "vary", "points", "optimise", "log", *ANALYSIS, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return _answer(result, warnings)


def headroom(data: bytes, options: HeadroomOptions, context: Context) -> Document:
    from optimise.headroom import headroom

    system, warnings = _read(data, options)
    result = headroom(
        system,
        target=float(options.target),
        **_chosen(options, *ANALYSIS, "objective", "max_loss"),
        progress=context.progress,
    )
    return _answer(result, warnings)


def queue(data: bytes, options: QueueOptions, context: Context) -> Document:
    from solver.queues import solve_queue

    from app.reading.queues import read_queue

    return _answer(solve_queue(read_queue(data), percentiles=options.percentiles), [])


def estimate(data: bytes, options: EstimateOptions, context: Context) -> Document:
    from app.reading.incidents import estimate

    return _answer(estimate(data, **options.model_dump()), [])


def export(data: bytes, options: ExportOptions, context: Context) -> str:
    from app.export import export

    system, _ = _read(data, options)
    return export(system, _best(system, options, context), format=options.format)


OPERATIONS = {
    operation.name: operation
    for operation in (
        Operation("evaluate", "Report how a system behaves at its given weights.", EvaluateOptions, evaluate),
        Operation("optimise", "Find the best share of the jobs for each node.", OptimiseOptions, optimise),
        Operation("simulate", "Simulate a system at its given weights.", SimulateOptions, simulate),
        Operation("sweep", "Report on a system as one of its figures varies.", SweepOptions, sweep),
        Operation(
            "headroom", "Find the highest arrival rate that meets a target.", HeadroomOptions, headroom
        ),
        Operation("queue", "Solve one modulated, priority or multiprocessor queue.", QueueOptions, queue),
        Operation(
            "estimate", "Estimate each node's MTTF and MTTR from an incident log.", EstimateOptions, estimate
        ),
        Operation("export", "Write the best weights as a balancer's configuration.", ExportOptions, export),
        Operation("read", "Check a JSON, YAML or CSV file and return the clean system.", ReadOptions, read),
    )
}
