"""The methods for stages in series or with feedback, as the registry sees them."""

import math
from dataclasses import replace

from solver import budgets
from solver.features import NODE_FIELDS, Feature
from solver.interface import Method, Question
from solver.network import evaluate_network
from solver.network.traffic import drops_midway, has_long_loops, is_separable
from solver.pool import methods as pools
from solver.pool.sharing import is_insensitive
from solver.pool.support import Analysis
from solver.report import Report
from solver.system import System

_STAGE_FEATURES = NODE_FIELDS | {Feature.NETWORK, Feature.ROUTING_TABLE}
# From benchmarks/network_scaling.py: ten stages of three nodes take about 1.3 s.
_BACKLOG_SECONDS_A_NODE = 0.04
# Stages that drop jobs are solved at several rates, until what they pass on has settled.
_SOLUTIONS_WITH_LOSSES = 3


def solve(system: System, question: Question) -> Report:
    """With nothing upstream, every method for stages comes down to the pool's own best."""
    if system.is_pool:
        return pools.solve(system, replace(question, method="auto"))
    return evaluate_network(
        system, method=question.method, tolerance=question.tolerance, progress=question.progress
    )


def _isolated_cost(system: System) -> float:
    once = sum(pools.pool_seconds(stage) for stage in system.stages)
    return once * (_SOLUTIONS_WITH_LOSSES if drops_midway(system) else 1)


def _corrected_cost(system: System) -> float:
    return _isolated_cost(system) + (
        0 if is_separable(system) else _BACKLOG_SECONDS_A_NODE * len(system.nodes)
    )


def _backlog_cost(system: System) -> float:
    return math.inf if has_long_loops(system) and not is_separable(system) else _corrected_cost(system)


def _isolated_suits(system: System, question: Question) -> bool:
    return not system.is_pool and is_separable(system) and _isolated_cost(system) <= budgets.MOST_SECONDS


def _backlog_suits(system: System, question: Question) -> bool:
    """The flow equations cap their own work, so only the stages count."""
    return not (system.is_pool or has_long_loops(system)) and _isolated_cost(system) <= budgets.MOST_SECONDS


def _has_product_form(system: System) -> bool:
    """Whether no shape of service time changes the mean (Baskett, Chandy, Muntz and Palacios 1975)."""
    return is_separable(system) and all(map(is_insensitive, system.stages))


NETWORK_METHODS = (
    Analysis(
        name="isolated",
        supports=_STAGE_FEATURES | {Feature.SLOWDOWN, Feature.DEGRADED},
        cost=_isolated_cost,
        solve=solve,
        suits=_isolated_suits,
        ignores_shapes=_has_product_form,
    ),
    # Where stages disturb each other it takes only plain nodes, and says so itself.
    Method(name="two_stage", supports=_STAGE_FEATURES, cost=_corrected_cost, solve=solve),
    Method(name="backlog", supports=_STAGE_FEATURES, cost=_backlog_cost, solve=solve, suits=_backlog_suits),
)
