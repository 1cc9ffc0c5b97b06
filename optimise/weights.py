"""The report on a system at its best weights."""

from collections.abc import Sequence
from dataclasses import replace

from optimise.pools.problem import optimise_pool
from optimise.request import Request
from solver.errors import Unsupported
from solver.evaluation import completed
from solver.methods import choose_method
from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import System, TableRow


def optimise(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = 0,
    search: str = "gradient",
    objective: str = "mean",
    max_loss: float | None = None,
    warm_start: bool = False,
    progress: OnProgress = ignore_progress,
) -> Report:
    """Minimises `objective`, losing at most `max_loss` of the jobs: by default, what capacity weights lose.

    With `warm_start` the search begins at the system's own weights.
    """
    request = Request(
        method=method,
        tolerance=tolerance,
        percentiles=percentiles,
        queue_lengths=queue_lengths,
        expand=expand,
        seed=seed,
        search=search,
        objective=objective,
        max_loss=max_loss,
        warm_start=warm_start,
        progress=progress,
    )
    return best_weights(system, request, verify=verify)


def best_weights(system: System, request: Request, *, verify: bool = False) -> Report:
    if choose_method(system, request.question).name == "simulation":
        raise Unsupported("No search can yet use the simulation that this system needs.", field="method")
    if not system.is_pool:
        from optimise.networks.problem import optimise_network

        report = optimise_network(system, request)
    elif system.stages[0].strategy == "table":
        from optimise.tables.problem import optimise_table

        report = optimise_table(system, request)
    else:
        report = optimise_pool(system, request)
    best = as_reported(system, report)
    return completed(best, report, request.question, verify=verify)


def as_reported(system: System, report: Report) -> System:
    """The system with the report's weights and routing tables."""
    weighted = system.with_weights([node.weight for node in report.nodes])
    tables = [stage.routing_table for stage in report.stages] if report.stages else [report.routing_table]
    stages = (
        replace(stage, routing_table=tuple(TableRow(tuple(row.down), row.weights) for row in table or ()))
        for stage, table in zip(weighted.stages, tables, strict=True)
    )
    return replace(weighted, stages=tuple(stages))
