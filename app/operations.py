"""The questions that the product answers. The API and the command line both call these."""

import json
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from numpy.linalg import LinAlgError

import app.export
import app.reading.incidents
import solver.simulation
from app.export import Export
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
from app.reading import read_system, system_document
from app.reading.incidents import Estimate
from app.reading.queues import read_queue
from app.reading.units import read_rate, read_share, read_time
from optimise.planning.headroom import headroom as find_headroom
from optimise.planning.sensitivity import with_sensitivities
from optimise.planning.sweep import sweep as sweep_system
from optimise.weights import optimise as find_best_weights
from solver.errors import TooLarge, Unsupported
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.queues import solve_queue
from solver.report import Report, as_json
from solver.system import System

Document = dict[str, Any]
Answer = Document | Export


@dataclass(frozen=True)
class Context:
    progress: OnProgress = ignore_progress
    mapper: Mapper = map
    incidents: Estimate | None = None
    """From `read_incidents`: failure figures for the system's nodes."""


@dataclass(frozen=True)
class Operation:
    name: str
    options: type[Options]
    function: Callable[[bytes, Any, Context], Answer]

    @property
    def summary(self) -> str:
        return self.function.__doc__ or self.name

    def run(self, data: bytes, options: Options, context: Context) -> Answer:
        try:
            return self.function(data, options, context)
        except MemoryError:
            raise TooLarge("There is not enough memory for this. Try a cheaper method.") from None
        except (ArithmeticError, LinAlgError) as failure:
            raise Unsupported(
                "The calculation broke down in floating point. Check the rates' units, or try another method."
            ) from failure


def render(answer: Answer) -> str:
    """The body of the HTTP answer: a configuration, or one line of JSON."""
    if isinstance(answer, Export):
        return answer.text
    return json.dumps(answer, allow_nan=False, separators=(",", ":")) + "\n"


def as_document(answer: Answer) -> Document:
    """For where only JSON will do."""
    return (
        {"configuration": answer.text, "warnings": answer.warnings} if isinstance(answer, Export) else answer
    )


def read_incidents(data: bytes, options: EstimateOptions) -> Estimate:
    return app.reading.incidents.estimate(data, **options.model_dump())


def _read(data: bytes, options: ReadOptions, context: Context) -> tuple[System, list[str]]:
    given = _chosen(options, "arrival_rate", "time_unit", "encoding")
    reading = read_system(data, **given, incidents=context.incidents)
    system = reading.system.with_strategy(options.strategy) if options.strategy else reading.system
    return system, reading.warnings


def _swept_value(written: str, vary: str, time_unit: str, name: str) -> float:
    field = vary.rpartition(".")[2]
    if field.endswith("_rate"):
        return read_rate(written, time_unit, name=name)
    if field in ("service_time", "mttf", "mtbf", "mttr"):
        return read_time(written, time_unit, name=name)
    return read_share(written, name=name)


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
    return with_sensitivities(
        system, report, **_chosen(options, "objective", "tolerance"), progress=context.progress
    )


def _best(system: System, options: OptimiseOptions, context: Context) -> Report:
    report = find_best_weights(system, **_chosen(options, *EVALUATION, *SEARCH), progress=context.progress)
    return _with_sensitivities(system, report, options, context)


def read(data: bytes, options: ReadOptions, context: Context) -> Document:
    """Check a JSON, YAML or CSV file and return the clean system."""
    system, warnings = _read(data, options, context)
    return {"system": system_document(system), "warnings": warnings}


def evaluate(data: bytes, options: EvaluateOptions, context: Context) -> Document:
    """Report how a system behaves at its given weights."""
    system, warnings = _read(data, options, context)
    report = solver.evaluate(system, **_chosen(options, *EVALUATION), progress=context.progress)
    return _answer(_with_sensitivities(system, report, options, context), warnings)


def optimise(data: bytes, options: OptimiseOptions, context: Context) -> Document:
    """Find the best share of the jobs for each node."""
    system, warnings = _read(data, options, context)
    return _answer(_best(system, options, context), warnings)


def simulate(data: bytes, options: SimulateOptions, context: Context) -> Document:
    """Simulate a system at its given weights."""
    system, warnings = _read(data, options, context)
    report = solver.simulation.simulate(
        system,
        **_chosen(options, "seed", "precision", "percentiles", "max_jobs"),
        mapper=context.mapper,
        progress=context.progress,
    )
    return _answer(report, warnings)


def sweep(data: bytes, options: SweepOptions, context: Context) -> Document:
    """Report on a system as one of its figures varies."""
    system, warnings = _read(data, options, context)
    result = sweep_system(
        system,
        start=_swept_value(options.start, options.vary, system.time_unit, "start"),
        stop=_swept_value(options.stop, options.vary, system.time_unit, "stop"),
        **_chosen(options, "vary", "points", "optimise", "log", *ANALYSIS, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return _answer(result, warnings)


def headroom(data: bytes, options: HeadroomOptions, context: Context) -> Document:
    """Find the highest arrival rate that meets a target."""
    system, warnings = _read(data, options, context)
    if options.objective == "loss":
        target = read_share(options.target, name="target")
    else:
        target = read_time(options.target, system.time_unit, name="target")
    result = find_headroom(
        system,
        target=target,
        **_chosen(options, *ANALYSIS, "objective", "max_loss"),
        progress=context.progress,
    )
    return _answer(result, warnings)


def queue(data: bytes, options: QueueOptions, context: Context) -> Document:
    """Solve one modulated, priority or multiprocessor queue."""
    return _answer(solve_queue(read_queue(data), percentiles=options.percentiles), [])


def estimate(data: bytes, options: EstimateOptions, context: Context) -> Document:
    """Estimate each node's MTTF and MTTR from an incident log."""
    return as_json(read_incidents(data, options))


def export(data: bytes, options: ExportOptions, context: Context) -> Export:
    """Write the best weights as a balancer's configuration."""
    system, warnings = _read(data, options, context)
    app.export.check_exportable(system, format=options.format, name=options.name)
    report = _best(system, options, context)
    return app.export.export(
        system,
        replace(report, warnings=[*warnings, *report.warnings]),
        **_chosen(options, "format", "name", "method", "tolerance"),
        progress=context.progress,
    )


OPERATIONS = {
    operation.name: operation
    for operation in (
        Operation("evaluate", EvaluateOptions, evaluate),
        Operation("optimise", OptimiseOptions, optimise),
        Operation("simulate", SimulateOptions, simulate),
        Operation("sweep", SweepOptions, sweep),
        Operation("headroom", HeadroomOptions, headroom),
        Operation("queue", QueueOptions, queue),
        Operation("estimate", EstimateOptions, estimate),
        Operation("export", ExportOptions, export),
        Operation("read", ReadOptions, read),
    )
}
