"""The methods for one pool: what each supports and costs, and the one place that chooses among them.

Two things are chosen. What a node sees of the others is every configuration, a projection (`reduced`), or one
of the thesis's approximations. Its own levels are solved in turn, or merged below `servers` (`many_server`).
"""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial

from solver import budgets
from solver.budgets import Cost
from solver.defaults import DEFAULT_METHOD
from solver.errors import Unsupported
from solver.features import NODE_FIELDS, Feature
from solver.interface import Method, Question
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool.approximations.lumped import Lumped, lumped_cost
from solver.pool.approximations.three_state import ThreeState
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import Exact, exact_cost
from solver.pool.groups import Groups
from solver.pool.many_server import with_transients
from solver.pool.reduced.basis import RESOLUTIONS
from solver.pool.reduced.refinement import estimate_cost, reduced_method, solve_reduced
from solver.pool.reporting import pool_report
from solver.pool.sharing import (
    analysed_percentiles,
    is_insensitive,
    shape_errors,
    shares_processors,
    with_sharing_errors,
)
from solver.pool.slow_profile import Profile, mixture_errors, with_lag
from solver.pool.solution import PoolMethod, PoolSolution, Solved
from solver.pool.stability import HIGHEST_LOAD, check_stable, loads
from solver.pool.support import Analysis
from solver.report import Report
from solver.system import Stage, System

# With this few switching nodes the basis of `reduced` would be no smaller than the configurations.
_FEW_NODES = 3
_MERGED_LEVELS = NodeSolver(many_server=True)
_ANY_NODE = NODE_FIELDS | {Feature.SLOWDOWN, Feature.DEGRADED}
_WITH_TABLES = _ANY_NODE | {Feature.ROUTING_TABLE}
# These choose for themselves what a node sees of the others, and whether its levels are merged.
_FREE = ("auto", "slow_profile", "insensitive")
_THESIS = {
    "two_state": "each node sees only its mean arrival rates while up and while down",
    "three_state": "each node sees only whether it is up, down, or down with all the others",
    "lumped": "each node sees how many others are up, but not which",
}


def choose(groups: Groups, method: str) -> tuple[str, NodeSolver]:
    """What each node is to see of the others, by a method's name, and how its queue is to be solved.

    Raises:
        Unsupported: Only every configuration will do, and there are too many.
    """
    solver = node_solver(groups, method)
    if method in _THESIS or (method == "reduced" and not groups.are_independent):
        return method, solver
    if method != "exact" and not _keeps_configurations(groups, solver):
        return "reduced", solver
    if not exact_cost(groups, solver).is_within(budgets.MOST_SECONDS):
        way_out = "strategy selective, or simulate" if groups.stage.strategy == "table" else "reduced or auto"
        raise Unsupported(
            f"These {len(groups.membership):,} nodes have too many configurations for the method exact. "
            f"It reaches 12 different plain nodes under selective, and fewer otherwise. Use {way_out}.",
            field="method",
        )
    return "exact", solver


def node_solver(groups: Groups, method: str) -> NodeSolver:
    """Levels are merged if that is asked for, or if the choice is free and solving them all is slow."""
    if method in _FREE and any(map(_MERGED_LEVELS.merges, groups.nodes)):
        return EVERY_LEVEL if exact_cost(groups).is_within(budgets.QUICK_LEVELS_SECONDS) else _MERGED_LEVELS
    return _MERGED_LEVELS if method == "many_server" else EVERY_LEVEL


def _keeps_configurations(groups: Groups, solver: NodeSolver) -> bool:
    if groups.are_independent or groups.stage.strategy == "table":
        return True
    is_few = groups.counts @ groups.switching <= _FEW_NODES
    return exact_cost(groups, solver).is_within(
        budgets.FEW_NODES_SECONDS if is_few else budgets.QUICK_SECONDS
    )


def fixed_size_method(groups: Groups, method: str, expand: bool = False) -> PoolMethod:
    """Any view of the others but `reduced`, whose size depends on the weights and the tolerance."""
    if groups.are_independent or method == "two_state":
        return TwoState(groups)
    if method == "three_state":
        return ThreeState(groups)
    return Lumped(groups, expand) if method == "lumped" else Exact(groups)


def analyse(stage: Stage, arrival_rate: float, question: Question, profile: Profile | None = None) -> Solved:
    """The pool at its own weights, by the question's method. Under a `profile`, `arrival_rate` is the mean.

    Raises:
        Unstable: The weights overload a node.
        Unsupported: The method is out of reach, or floating point cannot resolve the answer.
    """
    if not shares_processors(stage):
        return _analyse(stage, arrival_rate, question, profile)
    solved = _analyse(stage, arrival_rate, replace(question, percentiles=()), profile)
    return with_sharing_errors(solved, _allowed_error(question))


def _analyse(stage: Stage, arrival_rate: float, question: Question, profile: Profile | None) -> Solved:
    groups, is_free = Groups.of(stage), question.method in (*_FREE, "many_server")
    view, solver = choose(groups, question.method)
    check_stable(stage, arrival_rate)
    if profile:
        _check_peak(stage, profile)
        solver = replace(solver, mixture=profile.mixture())
    solve = partial(_solve, groups, arrival_rate, question)
    try:
        solved = solve(view, solver)
    except Unsupported:
        # Where `lose_current` takes many jobs at once, the iteration on every level may not converge.
        merged = replace(solver, many_server=True)
        if not (
            is_free
            and merged != solver
            and any(n.on_failure == "lose_current" for n in groups.nodes if merged.merges(n))
        ):
            raise
        solved = solve(view, solver := merged)
    if (
        view == "reduced"
        and is_free
        and solved.warnings
        and exact_cost(groups, solver).is_within(budgets.PATIENT_SECONDS)
    ):
        solved = solve("exact", solver)
    if solver.many_server:
        return with_transients(solved, question.tolerance, question.percentiles, question.progress)
    return solved if is_free else replace(solved, method=question.method)


def _solve(groups: Groups, rate: float, question: Question, view: str, solver: NodeSolver) -> Solved:
    if view == "reduced":
        return solve_reduced(groups, rate, question, solver)
    method = fixed_size_method(groups, view, question.expand)
    solution = PoolSolution(method, rate, groups.weights, question.progress, solver)
    if view == "exact" or groups.are_independent:
        return Solved(solution, "exact", 0.0, (), exact_cost(groups, solver).seconds)
    warning = (
        f"The method {view} is an approximation of unknown error: {_THESIS[view]}. "
        "It usually runs low, most of all when outages are long."
    )
    return Solved(solution, view, None, (warning,))


def pool_seconds(stage: Stage, method: str = DEFAULT_METHOD, levels: int = 1) -> float:
    """Roughly what `analyse` takes at so many levels of traffic; infinite if it is out of reach."""
    groups = Groups.of(stage)
    try:
        view, solver = choose(groups, method)
    except Unsupported:
        return math.inf
    if view == "reduced":
        return (levels * estimate_cost(groups, solver)).seconds_within(budgets.MOST_BASIS_SECONDS)
    if view == "exact":
        return (levels * exact_cost(groups, solver)).seconds_within()
    if view == "lumped":
        return lumped_cost(groups).seconds_within(budgets.MOST_LUMPED_SECONDS)
    return sum(
        (solver.cost(node, 1 + (view == "three_state")) for node in groups.nodes), Cost()
    ).seconds_within()


def solve_system(system: System, question: Question) -> Solved:
    """As `analyse`, for a system of one pool. A `load_profile` is taken as slow, whatever the method."""
    stage = system.stages[0]
    if question.method != "slow_profile" and all(period.factor == 1 for period in system.load_profile):
        return analyse(stage, float(system.outside_rates[0]), question)
    profile = Profile.of(system)
    solved = analyse(stage, profile.mean_rate, question, profile)
    return with_lag(
        solved, system, analysed_percentiles(stage, question.percentiles), _allowed_error(question)
    )


def solve(system: System, question: Question) -> Report:
    """The report on a pool, by the pool method that the question names or by the best for it."""
    solved = solve_system(system, question)
    return pool_report(solved, system.time_unit, question.percentiles, question.queue_lengths)


def _check_peak(stage: Stage, profile: Profile) -> None:
    if loads(stage, profile.peak_rate).max() >= HIGHEST_LOAD:
        raise Unsupported(
            "The peak of the load_profile overloads a node, so the method slow_profile has no steady answer "
            "for it. Use simulation or auto.",
            field="method",
        )


def _allowed_error(question: Question) -> float:
    """The other choice is a simulation, so an approximation need be no better than that."""
    return max(question.tolerance, question.precision)


def _profile_seconds(system: System) -> float:
    return pool_seconds(system.stages[0], levels=len(Profile.of(system).mixture().factors))


def _rough_solution(stage: Stage, profile: Profile, question: Question) -> PoolSolution:
    """An error needs only the rough size of each figure, so it is judged on a coarse basis."""
    groups, solver = Groups.of(stage), replace(_MERGED_LEVELS, mixture=profile.mixture())
    if _keeps_configurations(groups, solver):
        method = fixed_size_method(groups, "exact")
    else:
        method = reduced_method(groups, groups.weights, RESOLUTIONS[1], question.tolerance)
    return PoolSolution(method, profile.mean_rate, groups.weights, question.progress, solver)


def _gives_percentiles(system: System, question: Question) -> bool:
    """If not, they need a simulation, which may as well give the whole answer."""
    return not (question.percentiles and shares_processors(system.stages[0]))


def _profile_suits(system: System, question: Question) -> bool:
    stage, profile = system.stages[0], Profile.of(system)
    if not system.load_profile or loads(stage, profile.peak_rate).max() >= HIGHEST_LOAD:
        return False
    if not _gives_percentiles(system, question) or _profile_seconds(system) > budgets.MOST_BASIS_SECONDS:
        return False
    try:
        rough = _rough_solution(stage, profile, question)
        errors = map(
            sum, zip(mixture_errors(rough, system, question.percentiles), shape_errors(rough), strict=True)
        )
        return max(errors) <= _allowed_error(question)
    except Unsupported:
        return False


def _insensitive_suits(system: System, question: Question) -> bool:
    """Weights that overload a node are judged by the capacity weights, from which a search would start."""
    stage, profile = system.stages[0], Profile.of(system)
    if is_insensitive(stage) or not _gives_percentiles(system, question):
        return False
    if loads(stage, profile.peak_rate).max() >= HIGHEST_LOAD:
        stage = stage.with_weights([node.capacity for node in stage.nodes])
        if loads(stage, profile.peak_rate).max() >= HIGHEST_LOAD:
            return False
    if pool_seconds(stage) > budgets.PATIENT_SECONDS:
        return False
    try:
        return max(shape_errors(_rough_solution(stage, profile, question))) <= _allowed_error(question)
    except Unsupported:
        return False


def _is_auto(name: str) -> Callable[[System, Question], bool]:
    def suits(system: System, question: Question) -> bool:
        if name in _THESIS or not _gives_percentiles(system, question):
            return False
        try:
            view, solver = choose(Groups.of(system.stages[0]), "auto")
        except Unsupported:
            return False
        is_chosen = name == ("many_server" if solver.many_server else view)
        return is_chosen and math.isfinite(pool_seconds(system.stages[0]))

    return suits


def _method(name: str, supports: frozenset[Feature]) -> Method:
    return Analysis(
        name=name,
        supports=supports,
        cost=lambda system: pool_seconds(system.stages[0], name),
        solve=solve,
        suits=_is_auto(name),
        ignores_shapes=lambda system: is_insensitive(system.stages[0]),
    )


POOL_METHODS = (
    _method("exact", _WITH_TABLES),
    _method("reduced", _ANY_NODE),
    _method("many_server", _WITH_TABLES),
    Analysis(
        name="slow_profile",
        supports=_WITH_TABLES | {Feature.LOAD_PROFILE},
        cost=_profile_seconds,
        solve=solve,
        suits=_profile_suits,
        ignores_shapes=lambda system: True,
    ),
    Analysis(
        name="insensitive",
        supports=_WITH_TABLES,
        cost=lambda system: 2 * pool_seconds(system.stages[0]),
        solve=solve,
        suits=_insensitive_suits,
        ignores_shapes=lambda system: True,
    ),
    _method("two_state", _ANY_NODE),
    _method("three_state", frozenset()),
    _method("lumped", frozenset()),
)
