"""The report on a system at its best weights."""

from collections.abc import Sequence

from optimise.driver import Problem, as_reported, solve
from optimise.limits import Limits, stage_limits
from optimise.networks.problem import NetworkProblem
from optimise.pools.problem import PoolProblem
from optimise.request import Request
from optimise.tables.problem import TableProblem
from solver.errors import Unsupported
from solver.evaluation import completed
from solver.methods import choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.system import System

__all__ = ["as_reported", "best_weights", "optimise"]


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
    precision: float = 0.01,
    search: str = "gradient",
    objective: str = "mean",
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    warm_start: bool = False,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Report:
    """The report at the weights that minimise `objective`, with the gain over the obvious weights.

    Args:
        search: `gradient`, `nelder_mead`, or `capacity` for weights in proportion to capacity.
        objective: `mean`, `loss`, or a percentile such as `p99`.
        max_loss: The share of jobs that may be lost; by default, what capacity weights lose.
        max_load: With all nodes up, none is sent more than this share of what it can serve.
        survive: `max_load`, by default just under 1, also holds during any one outage.
        min_share: No node's weight is below this.
        warm_start: Begin at the system's own weights.

    The other arguments are those of `solver.evaluate`.

    Raises:
        Infeasible: No weights meet `max_load`, `survive`, `min_share` and the nodes' `max_rate`.
        Invalid: An option is out of range, or `max_loss` cannot be met.
        Unstable: Every choice of weights overloads a node.
        Unsupported: The method or the search cannot answer this; the message says what can.
    """
    request = Request(
        method=method,
        tolerance=tolerance,
        percentiles=percentiles,
        queue_lengths=queue_lengths,
        expand=expand,
        seed=seed,
        precision=precision,
        search=search,
        objective=objective,
        max_loss=max_loss,
        limits=Limits(max_load=max_load, survive=survive, min_share=min_share),
        warm_start=warm_start,
        mapper=mapper,
        progress=progress,
    )
    return best_weights(system, request, verify=verify)


def best_weights(system: System, request: Request, *, verify: bool = False) -> Report:
    """As `optimise`, with the options gathered."""
    kind = _kind_of_problem(system, request)
    best, report = solve(kind(system, request, stage_limits(system, request.limits)))
    return completed(best, report, request.question, verify=verify)


def _kind_of_problem(system: System, request: Request) -> type[Problem]:
    method = choose_method(system, request.question)
    if method.name == "simulation" or (request.objective_percentiles and not system.is_pool):
        raise Unsupported("No search can yet use the simulation that this question needs.", field="objective")
    if not system.is_pool:
        return NetworkProblem
    return TableProblem if system.stages[0].strategy == "table" else PoolProblem
