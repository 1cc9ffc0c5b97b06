"""Searches one pool: first on a cheap method, then on the one that will be reported."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from optimise.pools.objective import PoolObjective
from optimise.request import Request
from optimise.search import nelder_mead
from optimise.search.gradient import gradient_search
from optimise.search.objective import NEGLIGIBLE_LOSS, Evaluations, Goal, Objective, Outcome, Point
from optimise.search.quasi_newton import within_loss
from optimise.search.starts import tied_groups
from optimise.search.stationarity import SMALLEST_WEIGHT, predicted_gain
from solver.arrays import Floats
from solver.node.solving import is_plain
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import exact_seconds
from solver.pool.methods import POOL_METHODS, choose, fixed_size_method
from solver.pool.reduced.basis import RESOLUTIONS, Resolution
from solver.pool.reduced.refinement import reduced_method
from solver.pool.solution import PoolMethod, PoolSolution
from solver.pool.solving import Solved, solve_pool
from solver.pool.stability import HIGHEST_LOAD, loads
from solver.system import Stage

_EXACT_ACCURACY = 1e-10
_ROUGH_ACCURACY = 1e-6
# A solution slower than this is not searched on from scratch.
_SLOW_SECONDS = 0.06
_MOST_REBUILDS = 3
_KEPT_OF_START = 0.01
# Weights below these fractions of the largest are tried at 0.
_VANISHING = (1e-4, 1e-7)


def pool_method(method: str) -> str:
    """With nothing upstream, every method for stages comes down to the pool's own best."""
    return method if any(each.name == method for each in POOL_METHODS) else "auto"


class PoolSearch:
    """Weights here run over groups of identical nodes, which the search keeps equal."""

    def __init__(self, stage: Stage, arrival_rate: float, request: Request, evaluations: Evaluations) -> None:
        self._stage, self._rate, self._request = stage, arrival_rate, request
        self.groups = tied_groups(stage)
        self._is_steep = stage.drops_jobs or any(node.servers > 1 for node in self.groups.nodes)
        self.evaluations = evaluations
        self._method = choose(self.groups, pool_method(request.method))[0]
        self._latest: tuple[Stage, Solved] | None = None
        if request.search == "nelder_mead":
            nelder_mead.check_size(len(self.groups))

    def solve(self, stage: Stage) -> Solved:
        """By the method asked for, just as `evaluate` would."""
        latest, request = self._latest, self._request
        if latest is None or latest[0] != stage:
            self._latest = latest = None
            solved = solve_pool(
                stage,
                self._rate,
                method=pool_method(request.method),
                tolerance=request.tolerance,
                percentiles=request.reported_percentiles,
                expand=request.expand,
                progress=request.progress,
            )
            self._latest = latest = stage, solved
        return latest[1]

    def run(self, goal: Goal, stable_weights: Floats) -> tuple[Stage, Outcome]:
        weights = self._rough_weights(goal, stable_weights[self.groups.first_members])
        if self._method == "reduced":
            outcome, weights = self._search_reduced(goal, weights)
        else:
            method = fixed_size_method(self.groups, self._method, self._request.expand)
            outcome = self._descend(method, goal, weights, _EXACT_ACCURACY)
            weights = self._without_vanishing(method, goal, outcome.point, _EXACT_ACCURACY)
        return self._weighted(weights), outcome

    def _weighted(self, weights: Floats) -> Stage:
        return self._stage.with_weights(weights[self.groups.membership])

    def _highest_load(self, weights: Floats) -> float:
        return float(loads(self._weighted(weights), self._rate).max())

    def _rough_weights(self, goal: Goal, start: Floats) -> Floats:
        groups, request = self.groups, self._request
        if request.warm_start:
            given = np.maximum(self._stage.weights[groups.first_members], SMALLEST_WEIGHT)
            if self._highest_load(given) < (1 + self._highest_load(start)) / 2:
                return given
        if request.search == "nelder_mead" or self._method == "two_state" or not groups.switching.any():
            return start
        slow = self._method == "exact" and exact_seconds(groups) > 3 * _SLOW_SECONDS
        if not self._is_steep and (slow or self._method != "exact"):
            rough = self._descend(TwoState(groups), Goal("mean"), start, _ROUGH_ACCURACY, counted=False).point
            # `two_state` misses the bursts that make slow nodes worth using, so none starts written off.
            start = (1 - _KEPT_OF_START) * rough.weights + _KEPT_OF_START * start / (groups.counts @ start)
            if self._highest_load(start) >= HIGHEST_LOAD:
                start = rough.weights
        if slow:
            method = reduced_method(groups, start, RESOLUTIONS[2])
            start = self._descend(method, goal, start, _EXACT_ACCURACY, counted=False).point.weights
        return start

    def _search_reduced(self, goal: Goal, weights: Floats) -> tuple[Outcome, Floats]:
        """Searches on a coarse basis, then on the accurate one for as long as that finds more to gain.

        Among walls a search takes dozens of steps, so a slow accurate basis only checks a middling one.
        """
        tolerance = self._request.tolerance
        accuracy = max(tolerance / (1e3 if self._is_steep else 1e4), _EXACT_ACCURACY)
        accurate = PoolObjective(self.groups, self._rate, self._accurate_solution, self.evaluations)
        coarse, middling = self._affordable_resolutions(weights)
        method: PoolMethod = reduced_method(self.groups, weights, coarse)
        aim = self._calibrated(goal, method, weights)
        for attempt in range(_MOST_REBUILDS):
            outcome = self._descend(method, aim, weights, accuracy)
            weights = outcome.point.weights
            point = accurate(self._without_vanishing(method, aim, outcome.point, accuracy))
            assert point is not None
            solved = self.solve(self._weighted(point.weights))
            too_slow = self._is_steep and solved.seconds > _SLOW_SECONDS
            if self._request.search == "gradient" and not self._is_steep:
                left, enough = predicted_gain(goal, point), 100 * accuracy
            else:
                left, enough = abs(goal.cost(point) - goal.cost(outcome.point)), tolerance
                if goal.max_loss is not None and not too_slow:
                    left = max(left, abs(goal.excess(point) - aim.excess(outcome.point)) / 10)
            if left <= enough or (too_slow and attempt):
                break
            method = reduced_method(self.groups, weights, middling) if too_slow else solved.solution.method
            aim = self._calibrated(goal, method, weights) if too_slow else goal
        assert point is not None
        converged = outcome.converged and left <= 3 * max(tolerance, solved.error_estimate or 0.0)
        finished = Outcome(point, converged, max(left, outcome.optimality or 0.0))
        return finished, within_loss(accurate, goal, point).weights

    def _affordable_resolutions(self, weights: Floats) -> tuple[Resolution, Resolution]:
        """With no error estimate, even the accurate solution could not afford its third basis."""
        plain = all(map(is_plain, self.groups.nodes))
        if plain or self.solve(self._weighted(weights)).error_estimate is not None:
            return RESOLUTIONS[1], RESOLUTIONS[2]
        return RESOLUTIONS[0], RESOLUTIONS[0]

    def _accurate_solution(self, weights: Floats) -> PoolSolution:
        return self.solve(self._weighted(weights)).solution

    def _calibrated(self, goal: Goal, method: PoolMethod, weights: Floats) -> Goal:
        """A small loss comes from rare overloads, which a coarse basis misjudges by a steady factor."""
        if goal.max_loss is None:
            return goal
        coarse = PoolSolution(method, self._rate, weights).loss_probability + NEGLIGIBLE_LOSS
        accurate = self._accurate_solution(weights).loss_probability + NEGLIGIBLE_LOSS
        return replace(goal, max_loss=(goal.max_loss + NEGLIGIBLE_LOSS) * coarse / accurate - NEGLIGIBLE_LOSS)

    def _descend(
        self, method: PoolMethod, goal: Goal, weights: Floats, accuracy: float, counted: bool = True
    ) -> Outcome:
        """Gives the least loss instead, if even that is more than the goal allows."""
        search: Callable[[Objective, Goal, Point, float], Outcome] = nelder_mead.nelder_mead_search
        if self._request.search == "gradient":
            search = partial(gradient_search, is_steep=self._is_steep)
        evaluations = self.evaluations if counted else Evaluations(self._request.progress)
        objective = PoolObjective.of(method, self._rate, evaluations)
        first = objective(weights)
        assert first is not None
        start = within_loss(objective, goal, first)
        if not goal.allows(start):
            least = search(objective, Goal("loss", bounds=goal.bounds), start, max(accuracy, _ROUGH_ACCURACY))
            if not goal.allows(least.point):
                return least
            start = least.point
        return search(objective, goal, start, accuracy)

    def _without_vanishing(self, method: PoolMethod, goal: Goal, point: Point, accuracy: float) -> Floats:
        """Logarithms never reach an optimum on the boundary. Zeros are kept only if they cost nothing."""
        objective = PoolObjective.of(method, self._rate, self.evaluations)
        tried = 0
        for fraction in _VANISHING:
            vanishing = point.weights < fraction * point.weights.max()
            if vanishing.any() and vanishing.sum() != tried:
                tried, zeroed = vanishing.sum(), objective(np.where(vanishing, 0.0, point.weights))
                if zeroed is not None and goal.excess(zeroed) < 0.01 and goal.is_within_bounds(zeroed):
                    zeroed_within = within_loss(objective, goal, zeroed)
                    if goal.prefers(zeroed_within, point, accuracy):
                        return zeroed_within.weights
        return point.weights
