"""The best weights of one pool: a cheap search first, finished and reported on the accurate method."""

from dataclasses import replace

import numpy as np

from optimise import nelder_mead
from optimise.baselines import Figures, baseline_systems, measure_baselines, with_gains
from optimise.gradient import SMALLEST_WEIGHT, gradient_search
from optimise.landscape import NEGLIGIBLE_LOSS, Goal, Outcome, Point, PoolLandscape, PoolPoint, Tally
from optimise.request import Request
from optimise.stable_start import capacity_weights, stable_start
from solver.arrays import Floats
from solver.errors import Invalid
from solver.evaluation import pool_method
from solver.pool.basis import LADDER
from solver.pool.exact import exact_seconds
from solver.pool.groups import Groups
from solver.pool.model import PoolMethod
from solver.pool.refinement import reduced_method
from solver.pool.reporting import pool_report
from solver.pool.solving import Solved, choose_method, fixed_size_method, solve_pool
from solver.pool.stability import HIGHEST_LOAD, loads
from solver.pool.two_state import TwoState
from solver.report import Report, Search
from solver.system import Stage, System

_EXACT_ACCURACY = 1e-10
_ROUGH_ACCURACY = 1e-6
# An exact solution slower than this is worth preceding with a search on `reduced`.
_SLOW_SECONDS = 0.2
_MOST_REBUILDS = 4
_KEPT_OF_START = 0.01
# Weights below these fractions of the largest are tried at 0.
_VANISHING = (1e-4, 1e-7)


def optimise_pool(system: System, request: Request) -> Report:
    return _PoolOptimisation(system, request).report()


class _PoolOptimisation:
    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request
        self._stage, self._rate = system.stages[0], float(system.outside_rates[0])
        self._groups = Groups.of(self._stage.with_weights(capacity_weights(self._stage)))
        self._method = choose_method(self._groups, pool_method(request.method))
        self._drops_jobs = any(node.drops_jobs for node in self._groups.nodes)
        self._tally = Tally(request.progress)
        self._warnings: list[str] = []
        if request.search == "nelder_mead":
            nelder_mead.check_size(len(self._groups))

    def report(self) -> Report:
        request = self._request
        start = stable_start(self._stage, self._rate)
        baselines = measure_baselines(self._system, lambda system: self._figures(system.stages[0]))
        goal = self._goal(baselines["capacity"], start)
        if request.search == "capacity":
            solved, converged, optimality = self._solve(self._groups.stage), True, None
            self._tally.count()
            self._warnings.append("These weights follow the capacity heuristic; no search was made.")
        else:
            solved, outcome = self._search(goal, start)
            converged, optimality = outcome.converged, outcome.optimality
            solved = self._no_worse_than(baselines, goal, solved)
        self._check_loss(solved.solution.loss_probability)
        if not converged:
            self._warnings.append("The search stopped before it converged; better weights may exist.")
        report = pool_report(
            solved, self._system.time_unit, request.reported_percentiles, request.queue_lengths
        )
        value = solved.solution.value(request.measure)
        search = Search(
            name=request.search,
            converged=converged,
            evaluations=self._tally.evaluations,
            optimality=optimality,
            objective=request.objective,
            objective_value=value,
            max_loss=goal.max_loss if request.max_loss is None else request.max_loss,
        )
        warnings = [*report.warnings, *self._warnings]
        return replace(report, warnings=warnings, baselines=with_gains(baselines, value), search=search)

    def _solve(self, stage: Stage) -> Solved:
        request = self._request
        return solve_pool(
            stage,
            self._rate,
            method=pool_method(request.method),
            tolerance=request.tolerance,
            percentiles=request.reported_percentiles,
            expand=request.expand,
            progress=request.progress,
        )

    def _figures(self, stage: Stage) -> Figures:
        solution = self._solve(stage).solution
        value = solution.value(self._request.measure)
        return Figures(solution.mean_response_time, solution.loss_probability, value)

    def _weighted(self, weights: Floats) -> Stage:
        return self._stage.with_weights(weights[self._groups.membership])

    def _goal(self, at_capacity: Figures | None, start: Floats) -> Goal:
        measure, max_loss = self._request.measure, self._request.max_loss
        if not self._drops_jobs:
            if measure == "loss":
                self._warnings.append(
                    "No weights change the loss here, so these minimise the mean response time."
                )
            return Goal("mean" if measure == "loss" else measure)
        if measure == "loss":
            return Goal("loss")
        if max_loss is None:
            max_loss = (at_capacity or self._figures(self._stage.with_weights(start))).loss_probability
        return Goal(measure, max_loss)

    def _check_loss(self, loss: float) -> None:
        max_loss = self._request.max_loss
        if max_loss is not None and loss > max(max_loss, NEGLIGIBLE_LOSS) * (1 + 1e-9):
            weights = (
                "the capacity weights" if self._request.search == "capacity" else "the best weights found"
            )
            raise Invalid(
                f"max_loss of {max_loss:g} cannot be met: {weights} lose {loss:.6g} of the jobs. "
                "Raise max_loss, or use objective loss.",
                field="max_loss",
                least_loss=loss,
            )

    def _search(self, goal: Goal, start: Floats) -> tuple[Solved, Outcome]:
        weights = self._rough_weights(goal, start[self._groups.first_members])
        if self._method == "reduced":
            return self._search_reduced(goal, weights)
        method = fixed_size_method(self._groups, self._method, self._request.expand)
        outcome = self._descend(method, goal, weights, _EXACT_ACCURACY)
        weights = self._without_vanishing(method, goal, outcome.point, _EXACT_ACCURACY)
        return self._solve(self._weighted(weights)), outcome

    def _rough_weights(self, goal: Goal, start: Floats) -> Floats:
        groups, request = self._groups, self._request
        if request.warm_start:
            given = np.maximum(self._stage.weights[groups.first_members], SMALLEST_WEIGHT)
            if (
                loads(self._weighted(given), self._rate).max()
                < (1 + loads(self._weighted(start), self._rate).max()) / 2
            ):
                return given
        if request.search == "nelder_mead" or self._method == "two_state" or not groups.switching.any():
            return start
        slow = self._method == "exact" and exact_seconds(groups) > _SLOW_SECONDS
        if not self._drops_jobs and (slow or self._method != "exact"):
            rough = self._descend(
                TwoState(groups), Goal("mean"), start, _ROUGH_ACCURACY, Tally(request.progress)
            )
            # `two_state` misses the bursts that make slow nodes worth using, so none starts written off.
            start = (1 - _KEPT_OF_START) * rough.point.weights + _KEPT_OF_START * start / (
                groups.counts @ start
            )
            if loads(self._weighted(start), self._rate).max() >= HIGHEST_LOAD:
                start = rough.point.weights
        if slow:
            method = reduced_method(groups, start, LADDER[2])
            start = self._descend(method, goal, start, _EXACT_ACCURACY, Tally(request.progress)).point.weights
        return start

    def _search_reduced(self, goal: Goal, weights: Floats) -> tuple[Solved, Outcome]:
        """The basis suits the weights that it was built for, so it is rebuilt until they stay put.

        Each rebuilt basis is only as fine as it must be to agree with the accurate answer.
        """
        tolerance = self._request.tolerance
        accuracy = max(tolerance / 1e4, _EXACT_ACCURACY)
        aim = goal
        for attempt in range(_MOST_REBUILDS):
            method = reduced_method(self._groups, weights, LADDER[min(1 + attempt, 3)])
            outcome = self._descend(method, aim, weights, accuracy)
            weights = outcome.point.weights
            final = self._without_vanishing(method, aim, outcome.point, accuracy)
            solved = self._solve(self._weighted(final))
            accurate = PoolPoint(solved.solution, (goal.measure,), with_gradients=False)
            agrees = abs(goal.cost(accurate) - goal.cost(outcome.point)) <= tolerance
            if goal.allows(accurate) and agrees:
                break
            if goal.max_loss is not None and not goal.allows(accurate):
                gap = abs(goal.excess(accurate) - goal.excess(outcome.point))
                aim = replace(goal, max_loss=goal.max_loss * np.exp(-1.5 * gap))
        return solved, outcome

    def _descend(
        self, method: PoolMethod, goal: Goal, weights: Floats, accuracy: float, tally: Tally | None = None
    ) -> Outcome:
        by_gradient = self._request.search == "gradient"
        search = gradient_search if by_gradient else nelder_mead.nelder_mead_search

        def run(goal: Goal, weights: Floats) -> Outcome:
            landscape = PoolLandscape(method, self._rate, goal, tally or self._tally, by_gradient)
            start = landscape(weights)
            assert start is not None
            return search(landscape, goal, start, accuracy)

        outcome = run(goal, weights)
        if not goal.allows(outcome.point):
            least = run(Goal("loss"), outcome.point.weights)
            return run(goal, least.point.weights) if goal.allows(least.point) else least
        return outcome

    def _without_vanishing(self, method: PoolMethod, goal: Goal, point: Point, accuracy: float) -> Floats:
        """Logarithms never reach an optimum on the boundary. Zeros are kept only if they cost nothing."""
        landscape = PoolLandscape(method, self._rate, goal, self._tally, with_gradients=False)
        tried = 0
        for fraction in _VANISHING:
            vanishing = point.weights < fraction * point.weights.max()
            if vanishing.any() and vanishing.sum() != tried:
                tried, weights = vanishing.sum(), np.where(vanishing, 0.0, point.weights)
                if goal.prefers(landscape(weights), point, accuracy):
                    return weights
        return point.weights

    def _no_worse_than(self, baselines: dict[str, Figures | None], goal: Goal, solved: Solved) -> Solved:
        """A baseline can win where the search met a local optimum, or tied nodes that it sets apart."""
        solution, limit = solved.solution, max(goal.max_loss or 0.0, NEGLIGIBLE_LOSS) * (1 + 1e-9)

        def rank(figures: Figures) -> tuple[float, float]:
            excess = 0.0 if goal.max_loss is None else max(figures.loss_probability - limit, 0.0)
            return excess, figures.objective_value

        found = Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(self._request.measure)
        )
        ranks = {name: rank(figures) for name, figures in baselines.items() if figures}
        if ranks and min(ranks.values()) < rank(found):
            return self._solve(baseline_systems(self._system)[min(ranks, key=ranks.__getitem__)].stages[0])
        return solved
