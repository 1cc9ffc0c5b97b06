"""Where a search on simulation begins: the best weights of the nearest system that analysis can answer."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimise.baselines import baseline_systems
from optimise.driver import solve
from optimise.limits import Limits, StageLimits, stage_limits
from optimise.pools.problem import PoolProblem
from optimise.reporting import bounded_report
from optimise.request import Request
from optimise.search.starts import capacity_weights, levelling, tied_groups
from optimise.simulated.effort import FEWEST_JOBS, Effort, seed_for
from optimise.simulated.moves import Moves, within
from optimise.simulated.samples import is_overload
from optimise.simulated.scenarios import BETWEEN_OUTAGES, WITH_OUTAGES
from solver.arrays import Floats
from solver.errors import ApportionError
from solver.methods import choose_method
from solver.network.traffic import carried
from solver.pool.stand_in import stand_in
from solver.system import Stage, System

# A start need not be accurate.
_TOLERANCE = 0.01
# For one solution of every stage, by the method that `auto` takes. Beyond this the roughest method is used.
_MOST_SECONDS = 0.3
# With more kinds of node than this, even that takes longer than the search that it would start.
_MOST_KINDS = 100


def random_dispatch_weights(system: System, limits: Limits) -> Floats:
    """Each stage's best weights for the mean when it stands alone, under random dispatch."""
    plain = replace(system, stages=tuple(_selective(stage) for stage in system.stages))
    near = stand_in(plain, exponential_repairs=True)
    rates = carried(near, near.outside_rates, None)
    seconds = _MOST_SECONDS / len(near.stages)
    pairs = zip(near.stages, rates.tolist(), strict=True)
    return np.concatenate([_best_alone(stage, rate, limits, seconds) for stage, rate in pairs])


def by_capacity(system: System, limits: Sequence[StageLimits]) -> System:
    """The system at the capacity weights, or at the nearest that meet the exact limits."""
    plain = baseline_systems(system)["capacity"]
    return replace(plain, stages=tuple(map(within, limits, plain.stages)))


def stable_anchor(plainest: System, limits: Sequence[StageLimits], effort: Effort) -> System:
    """`plainest` unless it overloads a node; then the weights that load the busiest node least.

    Raises:
        Unstable: Those overload a node too.
    """

    def is_overloaded(system: System) -> bool:
        evaluator = effort.evaluator(system, seed_for(effort.request, "anchor"), FEWEST_JOBS)
        # An analysis can afford the outages; a trial checks the long-run loads before it runs.
        return is_overload(evaluator.result(system, WITH_OUTAGES if effort.analyst else BETWEEN_OUTAGES))

    if not is_overloaded(plainest):
        return plainest
    weights = np.concatenate([levelling(_selective(stage))[-1][1] for stage in plainest.stages])
    levellest = Moves(plainest, limits).allowed(weights)
    if is_overloaded(levellest):
        # A whole answer says which nodes are overloaded, and what rate they could take.
        bounded_report(levellest, effort.request)
    return levellest


def _selective(stage: Stage) -> Stage:
    return replace(stage, strategy="selective", routing_table=()) if stage.strategy == "table" else stage


def _best_alone(stage: Stage, rate: float, limits: Limits, seconds: float) -> Floats:
    if len(tied_groups(stage)) > _MOST_KINDS:
        return capacity_weights(stage)
    nodes = tuple(replace(node, weight=None) for node in stage.nodes)
    try:
        pool = System(rate, (replace(stage, nodes=nodes, next=None, arrival_rate=0.0),))
        request = Request(tolerance=_TOLERANCE, limits=limits)
        if choose_method(pool, request).cost(pool) > seconds:
            request = replace(request, method="two_state")
        return solve(PoolProblem(pool, request, stage_limits(pool, limits)))[0].stages[0].weights
    except ApportionError:
        # The stand-in may be overloaded where the system is not. The simulation is the judge of that.
        return capacity_weights(stage)
