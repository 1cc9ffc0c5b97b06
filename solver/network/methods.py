"""The methods for stages in series or with feedback, as the registry sees them."""

import math
from dataclasses import replace

from solver.features import NODE_FIELDS, Feature
from solver.interface import Method, Question
from solver.network.isolated import StageSolver
from solver.network.reporting import network_report
from solver.network.solving import is_separable, solve_network
from solver.pool import methods as pools
from solver.report import Report
from solver.system import System

_STAGE_FEATURES = NODE_FIELDS | {Feature.NETWORK, Feature.ROUTING_TABLE}
# From benchmarks/network_scaling.py: ten stages of three nodes take about 1.3 s.
_BACKLOG_SECONDS_A_NODE = 0.04


def solve(system: System, question: Question) -> Report:
    """With nothing upstream, every method for stages comes down to the pool's own best."""
    if system.is_pool:
        return pools.solve(system, replace(question, method="auto"))
    solver = StageSolver(question.tolerance)
    return network_report(solve_network(system, question.method, solver, question.progress))


def _isolated_cost(system: System) -> float:
    return sum(pools.pool_seconds(stage) for stage in system.stages)


def _corrected_cost(system: System) -> float:
    return _isolated_cost(system) + (
        0 if is_separable(system) else _BACKLOG_SECONDS_A_NODE * len(system.nodes)
    )


def _is_within_reach(system: System, question: Question) -> bool:
    return not system.is_pool and math.isfinite(_isolated_cost(system))


NETWORK_METHODS = (
    Method(
        name="isolated",
        supports=_STAGE_FEATURES,
        cost=_isolated_cost,
        solve=solve,
        suits=lambda system, question: _is_within_reach(system, question) and is_separable(system),
    ),
    # Where stages disturb each other it takes only plain nodes, and says so itself.
    Method(name="two_stage", supports=_STAGE_FEATURES, cost=_corrected_cost, solve=solve),
    Method(
        name="backlog", supports=_STAGE_FEATURES, cost=_corrected_cost, solve=solve, suits=_is_within_reach
    ),
)
