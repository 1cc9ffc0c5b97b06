"""The methods for one pool, as the registry sees them."""

import math
from collections.abc import Callable

from solver.features import NODE_FIELDS, Feature
from solver.interface import Method, Question, always
from solver.node.solving import solving_seconds
from solver.pool.exact.method import exact_seconds
from solver.pool.groups import Groups
from solver.pool.reporting import pool_report
from solver.pool.solving import choose_method, solve_pool
from solver.report import Report
from solver.system import System

# The size of the basis that `reduced` usually settles on.
_USUAL_BASIS = 40


def solve(system: System, question: Question) -> Report:
    """The report on a pool, by the pool method that the question names or by the best for it."""
    solved = solve_pool(
        system.stages[0],
        float(system.outside_rates[0]),
        method=question.method,
        tolerance=question.tolerance,
        percentiles=question.percentiles,
        expand=question.expand,
        progress=question.progress,
    )
    return pool_report(solved, system.time_unit, question.percentiles, question.queue_lengths)


def _exact_cost(system: System) -> float:
    return exact_seconds(Groups.of(system.stages[0]))


def _exact_suits(system: System, question: Question) -> bool:
    return (
        math.isfinite(_exact_cost(system)) and choose_method(Groups.of(system.stages[0]), "auto") == "exact"
    )


def _cost_with(phases: Callable[[System], int]) -> Callable[[System], float]:
    """Of a method that solves each kind of node in an environment of so many phases."""
    return lambda system: sum(
        solving_seconds(node, phases(system)) for node in Groups.of(system.stages[0]).nodes
    )


POOL_METHODS = (
    Method(
        name="exact",
        supports=NODE_FIELDS | {Feature.ROUTING_TABLE},
        cost=_exact_cost,
        solve=solve,
        suits=_exact_suits,
    ),
    Method(
        name="reduced",
        supports=NODE_FIELDS,
        cost=_cost_with(lambda system: _USUAL_BASIS),
        solve=solve,
        suits=always,
    ),
    Method(name="two_state", supports=NODE_FIELDS, cost=_cost_with(lambda system: 1), solve=solve),
    Method(name="three_state", supports=frozenset(), cost=_cost_with(lambda system: 2), solve=solve),
    Method(
        name="lumped", supports=frozenset(), cost=_cost_with(lambda system: len(system.nodes)), solve=solve
    ),
)
