"""The operations that analyse, simulate or optimise a system."""

from dataclasses import replace

import solver.simulation
from app.operations.base import Context, Document, Operation, answer_with, chosen
from app.operations.files import given_reading, given_system
from app.options.analysis import (
    EvaluateOptions,
    HeadroomOptions,
    OptimiseOptions,
    QueueOptions,
    SimulateOptions,
    SweepOptions,
)
from app.reading.units import read_rate, read_share, read_time
from optimise.weights import as_reported
from optimise.weights import optimise as find_best_weights
from solver.margin import slow_node_warnings
from solver.report import Report
from solver.system import System

ANALYSIS = ("method", "tolerance", "percentiles", "seed", "precision")
EVALUATION = (*ANALYSIS, "queue_lengths", "expand", "verify")
LIMITS = ("max_loss", "max_load", "survive", "min_share")
SEARCH = ("search", "objective", *LIMITS)


def _with_sensitivities(system: System, report: Report, options: EvaluateOptions, context: Context) -> Report:
    if not options.sensitivity:
        return report
    # Like headroom, it loads on first use, so that other questions start quickly.
    from optimise.planning.sensitivity import with_sensitivities

    return with_sensitivities(
        system,
        report,
        **chosen(options, "objective", "tolerance", "seed", "precision"),
        mapper=context.mapper,
        progress=context.progress,
    )


def best_report(system: System, options: OptimiseOptions, context: Context) -> Report:
    report = find_best_weights(
        system, **chosen(options, *EVALUATION, *SEARCH), mapper=context.mapper, progress=context.progress
    )
    return _with_sensitivities(system, report, options, context)


def _swept_value(written: str, vary: str, time_unit: str, name: str) -> float:
    field = vary.rpartition(".")[2]
    if field.endswith("_rate"):
        return read_rate(written, time_unit, name=name)
    if field in ("service_time", "mttf", "mtbf", "mttr", "detection_delay", "timeout"):
        return read_time(written, time_unit, name=name)
    return read_share(written, name=name)


def evaluate(data: bytes, options: EvaluateOptions, context: Context) -> Document:
    """Report how a system behaves at its given weights."""
    system, warnings = given_system(data, options, context)
    report = solver.evaluate(
        system, **chosen(options, *EVALUATION), mapper=context.mapper, progress=context.progress
    )
    return answer_with(_with_sensitivities(system, report, options, context), warnings)


def optimise(data: bytes, options: OptimiseOptions, context: Context) -> Document:
    """Find the best share of the jobs for each node."""
    system, warnings = given_system(data, options, context)
    report = best_report(system, options, context)
    fragile = slow_node_warnings(as_reported(system, report))
    return answer_with(replace(report, warnings=[*report.warnings, *fragile]), warnings)


def simulate(data: bytes, options: SimulateOptions, context: Context) -> Document:
    """Simulate a system at its given weights."""
    system, warnings = given_system(data, options, context)
    report = solver.simulation.simulate(
        system,
        **chosen(options, "seed", "precision", "percentiles", "max_jobs"),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(report, warnings)


def sweep(data: bytes, options: SweepOptions, context: Context) -> Document:
    """Report on a system as one of its figures varies."""
    from optimise.planning.sweep import sweep as sweep_system

    system, warnings = given_system(data, options, context)
    result = sweep_system(
        system,
        start=_swept_value(options.start, options.vary, system.time_unit, "start"),
        stop=_swept_value(options.stop, options.vary, system.time_unit, "stop"),
        **chosen(options, "vary", "points", "optimise", "log", *ANALYSIS, *SEARCH),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(result, warnings)


def headroom(data: bytes, options: HeadroomOptions, context: Context) -> Document:
    """Find the highest arrival rate that meets a target."""
    from optimise.planning.headroom import headroom as find_headroom

    reading = given_reading(data, options, context)
    system, warnings = reading.system, reading.warnings
    if options.objective == "loss":
        target = read_share(options.target, name="target")
    else:
        target = read_time(options.target, system.time_unit, name="target")
    result = find_headroom(
        system,
        target=target,
        has_arrival_rate=reading.has_arrival_rate,
        **chosen(options, *ANALYSIS, "objective", *LIMITS),
        mapper=context.mapper,
        progress=context.progress,
    )
    return answer_with(result, warnings)


def queue(data: bytes, options: QueueOptions, context: Context) -> Document:
    """Solve one modulated, priority or multiprocessor queue."""
    # These load SciPy's sparse matrices, which no other question needs at the start.
    from app.reading.queues import read_queue
    from solver.queues import solve_queue

    return answer_with(solve_queue(read_queue(data), percentiles=options.percentiles), [])


OPERATIONS = (
    Operation("evaluate", EvaluateOptions, evaluate),
    Operation("optimise", OptimiseOptions, optimise),
    Operation("simulate", SimulateOptions, simulate),
    Operation("sweep", SweepOptions, sweep),
    Operation("headroom", HeadroomOptions, headroom),
    Operation("queue", QueueOptions, queue),
)
