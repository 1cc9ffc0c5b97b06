"""The best routing table of a pool: one vector of shares for each up/down configuration."""

from dataclasses import replace

import numpy as np
from scipy import sparse
from scipy.optimize import linprog

from optimise.baselines import Figures, measure_baselines
from optimise.conclusion import concluded, goal_of
from optimise.pools.problem import optimise_pool
from optimise.request import Request
from optimise.search.objective import Goal, Tally
from optimise.search.starts import capacity_weights
from optimise.tables.objective import TableLandscape, Tables
from optimise.tables.search import TableOutcome, table_search
from optimise.weights import as_reported
from solver.arrays import Floats
from solver.errors import Invalid, Unstable, Unsupported
from solver.evaluation import evaluate
from solver.model import routing
from solver.pool.exact.method import exact_seconds
from solver.pool.groups import Groups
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


def optimise_table(system: System, request: Request) -> Report:
    """`nodes[].weight` in the answer is the row for all nodes up."""
    _check_size(system.stages[0])
    if request.search == "nelder_mead":
        raise Unsupported(
            "A routing table has too many shares for the search nelder_mead. Use gradient.", field="search"
        )
    return _TableOptimisation(system, request).report()


def _check_size(stage: Stage) -> None:
    failing = sum(node.fails for node in stage.nodes)
    if failing > MAX_FAILING_NODES:
        cause = (
            f"has {failing:,} nodes that fail, and the best table is found for at most {MAX_FAILING_NODES}"
        )
    elif len(stage.nodes) * 4**failing > _MOST_ENTRIES or exact_seconds(Groups.of(stage)) > _MOST_SECONDS:
        cause = (
            f"would take too long to find the best table for: {failing} nodes that fail are too many with "
            "its servers, queue_limit, repair_cv or number of other nodes"
        )
    else:
        return
    raise Unsupported(f"{stage.label} {cause}. Use strategy selective.", field="strategy")


class _TableOptimisation:
    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request
        self._stage, self._rate = system.stages[0], float(system.outside_rates[0])
        self._tables, self._tally = Tables(self._stage), Tally(request.progress)
        self._by_capacity = self._shares(
            replace(self._stage, routing_table=()).with_weights(capacity_weights(self._stage))
        )
        self._warnings: list[str] = []

    def report(self) -> Report:
        request = self._request
        start = self._stable_start()
        baselines = measure_baselines(self._system, self._figures)
        goal = goal_of(
            self._system,
            request,
            lambda: (baselines["capacity"] or self._figures(self._routed(start))).loss_probability,
        )
        if request.search == "capacity":
            shares, converged, optimality = self._by_capacity, True, None
            self._tally.count()
        else:
            rivals = [start, self._shares(self._stage), *self._best_selective(goal, baselines)]
            outcome = self._search(goal, rivals)
            shares, converged, optimality = outcome.point.weights, outcome.converged, outcome.optimality
        report = evaluate(
            self._routed(shares),
            percentiles=request.reported_percentiles,
            queue_lengths=request.queue_lengths,
            progress=request.progress,
        )
        return concluded(
            self._system,
            request,
            goal,
            report,
            baselines,
            converged=converged,
            evaluations=self._tally.evaluations,
            optimality=optimality,
            warnings=self._warnings,
        )

    def _shares(self, stage: Stage) -> Floats:
        return routing.shares(stage, self._tables.up)

    def _routed(self, shares: Floats) -> System:
        return replace(self._system, stages=(self._tables.as_stage(shares),))

    def _figures(self, system: System) -> Figures:
        report = evaluate(system, percentiles=self._request.objective_percentiles)
        return Figures.of_report(report, self._request.measure)

    def _stable_start(self) -> Floats:
        """The capacity weights, moved toward the levellest table as far as stability needs."""
        tables = self._tables
        load = self._rate * tables.unit_loads(self._by_capacity).max()
        if load < 0.95:
            return self._by_capacity
        levellest = _levellest(tables, self._by_capacity)
        check_stable(tables.as_stage(levellest), self._rate, "the best table")
        least = self._rate * tables.unit_loads(levellest).max()
        kept = min((1 - least) / 2 / max(load - least, 1e-300), 1.0)
        return kept * self._by_capacity + (1 - kept) * levellest

    def _best_selective(self, goal: Goal, baselines: dict[str, Figures | None]) -> list[Floats]:
        """Adds that baseline, and gives its table if there is one."""
        selective = self._system.with_strategy("selective")
        request = replace(
            self._request, method="exact", percentiles=(), queue_lengths=False, max_loss=goal.max_loss
        )
        try:
            report = optimise_pool(selective, request)
        except Unstable:
            baselines["selective"] = None
            return []
        except Invalid:
            self._warnings.append("No selective weights meet max_loss, so they are not among the baselines.")
            return []
        baselines["selective"] = Figures.of_report(report, request.measure)
        return [self._shares(as_reported(selective, report).stages[0])]

    def _search(self, goal: Goal, starts: list[Floats]) -> TableOutcome:
        tables = self._tables
        routed, too_rare = tables.allowed.any(axis=1), tables.probabilities < _RAREST
        if (routed & too_rare).any():
            self._warnings.append(
                f"Configurations with a probability below {_RAREST:g} are too rare to optimise; their rows "
                "share the jobs in proportion to capacity."
            )

        def run(goal: Goal, starts: list[Floats]) -> TableOutcome:
            landscape = TableLandscape(tables, self._rate, goal, self._tally)
            points = [landscape(np.where(too_rare[:, None], self._by_capacity, each)) for each in starts]
            best, *others = (point for point in points if point is not None)
            for point in others:
                best = point if goal.prefers(point, best) else best
            return table_search(landscape, best, routed & ~too_rare)

        outcome = run(goal, starts)
        if not goal.allows(outcome.point):
            least = run(Goal("loss"), [outcome.point.weights])
            return run(goal, [least.point.weights]) if goal.allows(least.point) else least
        return outcome


def _levellest(tables: Tables, fallback: Floats) -> Floats:
    """The table with the lowest highest load: a linear programme in the shares and that load."""
    rows, nodes = np.nonzero(tables.allowed)
    entries, shape = np.arange(len(rows)), tables.allowed.shape
    saturation = tables.groups.each("saturation_rate")
    loads = tables.probabilities[rows] / saturation[nodes] / tables.unit_loads(fallback).max()
    by_node = sparse.csr_array((loads, (nodes, entries)), shape=(shape[1], len(rows)))
    by_row = sparse.csr_array((np.ones(len(rows)), (rows, entries)), shape=(shape[0], len(rows) + 1))
    result = linprog(  # type: ignore[call-overload]  # The stubs leave out sparse matrices.
        np.append(np.zeros(len(rows)), 1.0),
        A_ub=sparse.hstack([by_node, sparse.csr_array(-np.ones((shape[1], 1)))]),
        b_ub=np.zeros(shape[1]),
        A_eq=by_row,
        b_eq=tables.allowed.any(axis=1).astype(float),
    )
    if result.x is None:
        return fallback
    shares = np.zeros(shape)
    shares[rows, nodes] = np.maximum(result.x[:-1], 0.0)
    return routing.split(shares, tables.allowed)
