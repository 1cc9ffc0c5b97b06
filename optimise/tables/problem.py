"""The best routing table of a pool: one vector of shares for each up/down configuration."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import scipy

from optimise.baselines import Figures, Measured, baseline_systems
from optimise.driver import Found, Problem, solve
from optimise.limits import StageLimits, stage_limits
from optimise.limits.shares import clipped
from optimise.pools.problem import PoolProblem
from optimise.pools.search import pool_method
from optimise.request import Request
from optimise.search.objective import NEGLIGIBLE_LOSS, Goal
from optimise.search.starts import COMFORTABLE_LOAD
from optimise.tables.objective import TableObjective, Tables
from optimise.tables.search import TableOutcome, table_search
from solver.arrays import Floats
from solver.errors import Infeasible, Invalid, Unstable, Unsupported
from solver.model import routing
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool import methods as pools
from solver.pool.exact.method import exact_cost
from solver.pool.groups import Groups
from solver.pool.reporting import pool_report
from solver.pool.solution import Solved
from solver.pool.stability import check_stable
from solver.report import Report
from solver.system import Stage, System

MAX_FAILING_NODES = 9
# For one solution; a search takes a few dozen.
_MOST_SECONDS = 10.0
# Nodes times rows squared: the entries of the search's Hessians.
_MOST_ENTRIES = 1e7
# Rounding swamps the derivatives by the shares of a row rarer than this.
_RAREST = 1e-24
# One for the method, and the rest for the bound on loss.
_MOST_CORRECTIONS = 3


def _is_affordable(stage: Stage, solver: NodeSolver) -> bool:
    return exact_cost(Groups.of(stage), solver).is_within(_MOST_SECONDS)


def _check_size(stage: Stage, solver: NodeSolver) -> None:
    failing = sum(node.fails for node in stage.nodes)
    if failing > MAX_FAILING_NODES:
        cause = (
            f"has {failing:,} nodes that fail, and the best table is found for at most {MAX_FAILING_NODES}"
        )
    elif len(stage.nodes) * 4**failing > _MOST_ENTRIES or not _is_affordable(stage, solver):
        cause = (
            f"would take too long to find the best table for: {failing} nodes that fail are too many with "
            "its servers, queue_limit, repair_cv or number of other nodes"
        )
    else:
        return
    raise Unsupported(f"{stage.label} {cause}. Use strategy selective.", field="strategy")


class TableProblem(Problem):
    """`nodes[].weight` in the answer is the row for all nodes up."""

    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        super().__init__(system, request, limits)
        self._stage, self._rate = system.stages[0], float(system.outside_rates[0])
        self._solver = pools.node_solver(Groups.of(self._stage), pool_method(request.method))
        self._method = "many_server" if self._solver.many_server else "exact"
        _check_size(self._stage, self._solver)
        if request.search == "nelder_mead":
            raise Unsupported(
                "A routing table has too many shares for the search nelder_mead. Use gradient.",
                field="search",
            )
        self._tables = Tables(self._stage)
        self._lowest, self._highest = limits[0].by_configuration(self._tables.up)
        self._by_capacity = self._shares(self.by_capacity.stages[0])
        self._warnings: list[str] = []
        self._latest: tuple[System, Solved] | None = None

    def start(self) -> System:
        return self._routed(self._stable_start())

    def figures(self, system: System) -> Figures:
        solution = self._solve(system).solution
        return Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(self.request.measure)
        )

    def report(self, system: System) -> Report:
        request = self.request
        return pool_report(
            self._solve(system), system.time_unit, request.reported_percentiles, request.queue_lengths
        )

    def _solve(self, system: System) -> Solved:
        """The latest is kept, since the best table is measured and then reported."""
        if self._latest is None or self._latest[0] != system:
            self._latest = None
            self._latest = (
                system,
                pools.solve_system(system, replace(self.request.question, method=self._method)),
            )
        return self._latest[1]

    def search(self, goal: Goal, start: System) -> Found:
        selective = self._best_selective(goal)
        rivals = [start, self.system, *(each.system for each in selective.values() if each.figures)]
        outcome = self._descend(goal, [self._shares(each.stages[0]) for each in rivals], self._solver)
        if self._solver.many_server:
            outcome = self._confirmed(goal, outcome)
        if (self._tables.probabilities[self._tables.allowed.any(axis=1)] < _RAREST).any():
            self._warnings.append(
                f"Configurations with a probability below {_RAREST:g} are too rare to optimise; their rows "
                "share the jobs in proportion to capacity."
            )
        best = self._routed(outcome.point.weights)
        return Found([best], outcome.converged, outcome.optimality, self._warnings, selective)

    def _shares(self, stage: Stage) -> Floats:
        """Moved within the limits."""
        return clipped(routing.shares(stage, self._tables.up), self._lowest, self._highest)

    def _routed(self, shares: Floats) -> System:
        return replace(self.system, stages=(self._tables.as_stage(shares),))

    def _stable_start(self) -> Floats:
        """The capacity weights, moved toward the levellest table as far as stability needs."""
        tables = self._tables
        load = self._rate * tables.unit_loads(self._by_capacity).max()
        if load < COMFORTABLE_LOAD:
            return self._by_capacity
        levellest = _levellest(tables, self._by_capacity, self._lowest, self._highest)
        check_stable(tables.as_stage(levellest), self._rate, "the best table")
        least = self._rate * tables.unit_loads(levellest).max()
        kept = min((1 - least) / 2 / max(load - least, 1e-300), 1.0)
        return kept * self._by_capacity + (1 - kept) * levellest

    def _best_selective(self, goal: Goal) -> dict[str, Measured]:
        """That baseline, if there is one."""
        selective = self.system.with_strategy("selective")
        request = replace(
            self.request, method=self._method, percentiles=(), queue_lengths=False, max_loss=goal.max_loss
        )
        try:
            best, report = solve(PoolProblem(selective, request, stage_limits(selective, request.limits)))
        except Unstable:
            return {"selective": Measured(baseline_systems(selective)["capacity"], None)}
        except (Invalid, Infeasible) as refusal:
            self._warnings.append(
                f"No selective weights meet {refusal.facts.get('field')}, so they are not a baseline."
            )
            return {}
        return {"selective": Measured(best, Figures.of_report(report, request.measure))}

    def _confirmed(self, goal: Goal, outcome: TableOutcome) -> TableOutcome:
        """Goes on where the reported figures differ from those of merged levels that settle at once."""
        solver, tolerance = self._solver, self.request.tolerance
        for _ in range(_MOST_CORRECTIONS):
            point, aim = outcome.point, goal
            figures = self.figures(self._routed(point.weights))
            is_off = (
                abs(figures.objective_value - point.value(self.request.measure))
                > tolerance * figures.objective_value
            )
            if is_off and solver.many_server and _is_affordable(self._stage, EVERY_LEVEL):
                solver = EVERY_LEVEL
            elif goal.max_loss is not None and figures.loss_probability > max(goal.max_loss, NEGLIGIBLE_LOSS):
                misjudged = point.value("loss") / figures.loss_probability
                aim = replace(goal, max_loss=goal.max_loss * misjudged * (1 - tolerance))
            else:
                break
            outcome = self._descend(aim, [point.weights], solver)
        return outcome

    def _descend(self, goal: Goal, starts: list[Floats], solver: NodeSolver) -> TableOutcome:
        tables = self._tables
        routed, too_rare = tables.allowed.any(axis=1), tables.probabilities < _RAREST

        def run(goal: Goal, starts: list[Floats]) -> TableOutcome:
            objective = TableObjective(tables, self._rate, goal, self.evaluations, solver)
            points = [objective(np.where(too_rare[:, None], self._by_capacity, each)) for each in starts]
            best, *others = (point for point in points if point is not None)
            for point in others:
                best = point if goal.prefers(point, best) else best
            return table_search(objective, best, routed & ~too_rare, self._lowest, self._highest)

        outcome = run(goal, starts)
        if not goal.allows(outcome.point):
            least = run(Goal("loss"), [outcome.point.weights])
            return run(goal, [least.point.weights]) if goal.allows(least.point) else least
        return outcome


def _levellest(tables: Tables, fallback: Floats, lowest: Floats, highest: Floats) -> Floats:
    """The table with the lowest highest load: a linear programme in the shares and that load."""
    rows, nodes = np.nonzero(tables.allowed)
    entries, shape = np.arange(len(rows)), tables.allowed.shape
    saturation = tables.groups.each("saturation_rate")
    loads = tables.probabilities[rows] / saturation[nodes] / tables.unit_loads(fallback).max()
    by_node = scipy.sparse.csr_array((loads, (nodes, entries)), shape=(shape[1], len(rows)))
    by_row = scipy.sparse.csr_array((np.ones(len(rows)), (rows, entries)), shape=(shape[0], len(rows) + 1))
    result = scipy.optimize.linprog(  # type: ignore[call-overload]  # The stubs leave out sparse matrices.
        np.append(np.zeros(len(rows)), 1.0),
        A_ub=scipy.sparse.hstack([by_node, scipy.sparse.csr_array(-np.ones((shape[1], 1)))]),
        b_ub=np.zeros(shape[1]),
        A_eq=by_row,
        b_eq=tables.allowed.any(axis=1).astype(float),
        bounds=[*zip(lowest[rows, nodes], highest[rows, nodes], strict=True), (0, None)],
    )
    if result.x is None:
        return fallback
    shares = np.zeros(shape)
    shares[rows, nodes] = np.maximum(result.x[:-1], 0.0)
    return clipped(routing.split(shares, tables.allowed), lowest, highest)
