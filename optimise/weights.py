"""The report on a system at its best weights."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from optimise.driver import as_reported, solve
from optimise.limits import StageLimits, stage_limits
from optimise.pools.problem import PoolProblem, SlowProfileProblem
from optimise.request import DEFAULT_OBJECTIVE, DEFAULT_SEARCH, Request
from optimise.work import BALANCED
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import Unsupported
from solver.evaluation import completed
from solver.features import Feature, features
from solver.methods import choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.simulation.method import SIMULATION
from solver.system import System

__all__ = ["as_reported", "best_weights", "optimise"]

_Solver = Callable[[System, Request, Sequence[StageLimits]], tuple[System, Report]]


def optimise(
    system: System,
    *,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    search: str = DEFAULT_SEARCH,
    objective: str = DEFAULT_OBJECTIVE,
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
            On simulation the first two are the same search.
        objective: `mean`, `loss`, or a percentile such as `p99`.
        max_loss: The share of jobs that may be lost; by default, what capacity weights lose.
        max_load: With all nodes up, none is sent more than this share of what it can serve.
        survive: `max_load`, by default just under 1, also holds during any one outage.
        min_share: No node's weight is below this.
        warm_start: Begin at the system's own weights.
        precision: As for `evaluate`. The work that a search may take goes as 1 / precision^2.

    The other arguments are those of `solver.evaluate`.

    Raises:
        Infeasible: No weights meet `max_load`, `survive`, `min_share` and the nodes' `max_rate`.
        Invalid: An option is out of range, or `max_loss` cannot be met.
        Unstable: Every choice of weights overloads a node.
        Unsupported: The method or the search cannot answer this; the message says what can.
    """
    request = Request.from_arguments(locals())
    return best_weights(system, request, verify=verify)


def best_weights(system: System, request: Request, *, verify: bool = False) -> Report:
    """As `optimise`, with the options gathered."""
    solver = _solver_for(system, request)
    limits = stage_limits(system, request.limits)
    try:
        best, report = solver(system, request, limits)
    except Unsupported as refusal:
        is_table_too_large = refusal.facts.get("field") == "strategy"
        if request.method != "auto" or not is_table_too_large or solver is _without_derivatives:
            raise
        best, report = _without_derivatives(system, request, limits)
    return completed(best, report, request.question, verify=verify)


def _solver_for(system: System, request: Request) -> _Solver:
    """A search with gradients wherever there is one for the method that will give the answer."""
    choose_method(system, request.question)
    # A percentile that is only reported can come from a simulation at the end.
    method = choose_method(system, replace(request.question, percentiles=request.objective_percentiles))
    if SlowProfileProblem.suits(system, request):
        return lambda *given: solve(SlowProfileProblem(*given))
    if (
        method in (SIMULATION, BALANCED)
        or Feature.LOAD_PROFILE in features(system)
        or (request.objective_percentiles and not system.is_pool)
    ):
        return _without_derivatives
    if not system.is_pool:
        return _as_network
    if system.stages[0].strategy == "table":
        return _as_table
    return lambda *given: solve(PoolProblem(*given))


# The other searches are loaded on first use, so that a plain pool's answer starts quickly.
def _without_derivatives(
    system: System, request: Request, limits: Sequence[StageLimits]
) -> tuple[System, Report]:
    from optimise.analysed.problem import solve_without_derivatives

    return solve_without_derivatives(system, request, limits)


def _as_network(system: System, request: Request, limits: Sequence[StageLimits]) -> tuple[System, Report]:
    from optimise.simulated.networks import solve_network

    return solve_network(system, request, limits)


def _as_table(system: System, request: Request, limits: Sequence[StageLimits]) -> tuple[System, Report]:
    from optimise.tables.problem import TableProblem

    return solve(TableProblem(system, request, limits))
