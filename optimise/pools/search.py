"""Searches one pool: first on a cheap model, then on the method that will be reported."""

from dataclasses import replace

import numpy as np

from optimise.pools.descent import Descent, Model
from optimise.pools.objective import PoolObjective
from optimise.request import Request
from optimise.search import nelder_mead
from optimise.search.objective import NEGLIGIBLE_LOSS, Evaluations, Goal, Outcome, Point
from optimise.search.quasi_newton import within_loss
from optimise.search.starts import tied_groups
from optimise.search.stationarity import SMALLEST_WEIGHT, predicted_gain
from solver import budgets
from solver.arrays import Floats
from solver.node.solving import NodeSolver
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import exact_cost
from solver.pool.methods import POOL_METHODS, choose, fixed_size_method, solve_system
from solver.pool.reduced.basis import RESOLUTIONS
from solver.pool.reduced.refinement import Basis, reduced_method
from solver.pool.slow_profile import Profile
from solver.pool.solution import PoolSolution, Solved
from solver.pool.stability import HIGHEST_LOAD, loads
from solver.system import Stage, System

# Relative gains that end a search: about the rounding of an exact solution, and enough for a start.
_EXACT_ACCURACY, _ROUGH_ACCURACY = 1e-10, 1e-6
# With many servers the last digits come slowly: the three after these can double the steps.
_EDGE_ACCURACY = 1e-7
# Most searches need one or two.
_MOST_REBUILDS = 3
# A rough model may write off a node that is worth using, and a weight near 0 has no slope to bring it back.
_KEPT_OF_START = 0.01
# Weights this far apart can be a local optimum left over from another load: a small pool starts afresh.
_WRITTEN_OFF = 1e-6
# Enough for a slope well above any accuracy that is asked for.
_TILT = 0.02
# Parts of the way back to the start, at which a loss that is just too high is tried again.
_RETREATS = (0.03, 0.1, 0.3, 0.6)


def pool_method(method: str) -> str:
    """With nothing upstream, every method for stages comes down to the pool's own best."""
    return method if any(each.name == method for each in POOL_METHODS) else "auto"


class PoolSearch:
    """Weights here run over groups of identical nodes, which the search keeps equal."""

    def __init__(self, system: System, request: Request, evaluations: Evaluations) -> None:
        self._system, self._request, self._evaluations = system, request, evaluations
        self._stage, profile = system.stages[0], Profile.of(system)
        self._rate, self.peak_rate = profile.mean_rate, profile.peak_rate
        self.groups = tied_groups(self._stage)
        self._question = replace(request.question, method=pool_method(request.method))
        self._view, solver = choose(self.groups, self._question.method)
        self._solver = replace(solver, mixture=profile.mixture() if system.load_profile else None)
        self._descent = Descent(self.groups, profile, request, evaluations)
        self._latest: tuple[Stage, Solved] | None = None
        if request.search == "nelder_mead":
            nelder_mead.check_size(len(self.groups))

    def solve(self, stage: Stage) -> Solved:
        """By the method asked for, just as `evaluate` would."""
        latest = self._latest
        if latest is None or not np.allclose(latest[0].weights, stage.weights, rtol=1e-14, atol=0):
            self._latest = latest = None
            self._latest = latest = (
                stage,
                solve_system(replace(self._system, stages=(stage,)), self._question),
            )
        return latest[1]

    def run(self, goal: Goal, stable_weights: Floats) -> tuple[Stage, Outcome]:
        """The stage at the best weights that are found from these, which run over its nodes."""
        start = stable_weights[self.groups.first_members]
        if self._view == "reduced" or self._solver.many_server:
            outcome, weights = self._search_approximately(goal, start)
        else:
            model = Model(fixed_size_method(self.groups, self._view, self._request.expand), self._solver)
            weights = self._rough_weights(goal, start, model)
            if self._view == "exact":
                weights = self._nearer(goal, weights, model)
            accuracy = _EDGE_ACCURACY if self._descent.has_outage_model else _EXACT_ACCURACY
            outcome = self._descent.run(model, goal, weights, accuracy)
            weights = self._descent.without_vanishing(model, goal, outcome.point, accuracy)
        return self._weighted(weights), outcome

    def _weighted(self, weights: Floats) -> Stage:
        return self._stage.with_weights(weights[self.groups.membership])

    def _highest_load(self, weights: Floats) -> float:
        return float(loads(self._weighted(weights), self.peak_rate).max())

    def _is_slow_exactly(self) -> bool:
        return not exact_cost(self.groups, self._solver).is_within(3 * budgets.SEARCH_STEP_SECONDS)

    def _rough_weights(self, goal: Goal, start: Floats, model: Model) -> Floats:
        groups, request, descent = self.groups, self._request, self._descent
        if request.warm_start:
            given = np.maximum(self._stage.weights[groups.first_members], SMALLEST_WEIGHT)
            is_doubtful = descent.is_small and given.min() < _WRITTEN_OFF * given.max()
            if not is_doubtful and self._highest_load(given) < (1 + self._highest_load(start)) / 2:
                return given
        if request.search == "nelder_mead":
            return start
        if descent.is_steep and request.objective_percentiles:
            start = self._tilted(start)
        if descent.has_outage_model:
            loss = 0.0 if goal.max_loss is None else model.solve(self._rate, start).loss_probability
            rough = self._with_some_of(start, descent.rough(goal, start, loss))
            return descent.better(model, goal, start, rough)
        is_cheap = self._view == "two_state" or (self._view == "exact" and not self._is_slow_exactly())
        if descent.is_steep or is_cheap or not groups.switching.any():
            return start
        means = Model(TwoState(groups), self._solver)
        rough = descent.run(means, Goal("mean"), start, _ROUGH_ACCURACY, counted=False).point.weights
        return self._with_some_of(start, rough)

    def _tilted(self, start: Floats) -> Floats:
        """Toward the quicker servers, since equal loads can be a saddle point of a percentile."""
        ranks = np.argsort(np.argsort(self.groups.each("service_rate"), kind="stable"))
        tilted = start * (1 + _TILT * ranks / len(ranks))
        return tilted if self._highest_load(tilted) < (1 + self._highest_load(start)) / 2 else start

    def _with_some_of(self, start: Floats, rough: Floats) -> Floats:
        mixed = (1 - _KEPT_OF_START) * rough + _KEPT_OF_START * start / (self.groups.counts @ start)
        return mixed if self._highest_load(mixed) < HIGHEST_LOAD else rough

    def _nearer(self, goal: Goal, weights: Floats, exact: Model) -> Floats:
        """The optimum of `reduced`, where `exact` is slow."""
        if self._request.warm_start or self._request.search == "nelder_mead":
            return weights
        if not (self._is_slow_exactly() and self.groups.switching.any()):
            return weights
        model = Model(reduced_method(self.groups, weights, RESOLUTIONS[2]), exact.solver)
        return self._descent.run(model, goal, weights, _EXACT_ACCURACY, counted=False).point.weights

    def _search_approximately(self, goal: Goal, start: Floats) -> tuple[Outcome, Floats]:
        """Searches on a coarse model, then on the accurate one for as long as that finds more to gain.

        A steep search takes many steps, so an accurate model that is slow only checks a middling one.
        """
        descent, tolerance = self._descent, self._request.tolerance
        accuracy = max(tolerance / (1e3 if descent.is_steep else 1e4), _EXACT_ACCURACY)
        accurate = PoolObjective(self.groups, self.peak_rate, self._accurate_solution, self._evaluations)
        model = self._model(start, 1, self._solver)
        aim = self._calibrated(goal, model, start)
        weights = self._rough_weights(aim, start, model)
        if self._view == "reduced" and weights is not start:
            model = self._model(weights, 1, self._solver)
        for attempt in range(_MOST_REBUILDS):
            outcome = descent.run(model, aim, weights, accuracy)
            weights = outcome.point.weights
            point: Point | None = accurate(descent.without_vanishing(model, aim, outcome.point, accuracy))
            assert point is not None
            solved = self.solve(self._weighted(point.weights))
            too_slow = descent.is_steep and solved.seconds > budgets.SEARCH_STEP_SECONDS
            if self._request.search == "gradient" and not descent.is_steep:
                left, enough = predicted_gain(goal, point), 100 * accuracy
            else:
                left, enough = abs(goal.cost(point) - goal.cost(outcome.point)), tolerance
                if goal.max_loss is not None and not too_slow:
                    left = max(left, abs(goal.excess(point) - aim.excess(outcome.point)) / 10)
            if too_slow and attempt:
                break
            if left <= enough:
                # Near the least loss, no short step corrects even a slight misjudgement of it.
                point = within_loss(accurate, goal, point)
                if goal.allows(point) or not aim.allows(outcome.point):
                    break
            model, aim = self._finer(goal, solved, weights, too_slow=too_slow)
        assert point is not None
        last = self._allowed(accurate, goal, point, start)
        left = max(left, goal.cost(last) - goal.cost(point))
        converged = outcome.converged and left <= 3 * max(tolerance, solved.error_estimate or 0.0)
        optimality = max(left, outcome.optimality or 0.0)
        return Outcome(last, converged and goal.allows(last), optimality), last.weights

    def _allowed(self, accurate: PoolObjective, goal: Goal, point: Point, start: Floats) -> Point:
        """By short steps, or else on the way back to `start`, whose loss is the default bound."""
        nearest = within_loss(accurate, goal, point)
        if goal.allows(nearest):
            return nearest
        start = start / (self.groups.counts @ start)
        trials = (accurate((1 - part) * point.weights + part * start) for part in _RETREATS)
        return next((trial for trial in trials if trial is not None and goal.allows(trial)), nearest)

    def _model(self, weights: Floats, resolution: int, solver: NodeSolver) -> Model:
        """At this resolution, or at the finest below it whose steps are affordable."""
        if self._view != "reduced":
            return Model(fixed_size_method(self.groups, self._view), solver)
        for each in RESOLUTIONS[resolution::-1]:
            basis = Basis.of(self.groups, weights, each, self._request.tolerance)
            if basis.cost(solver).is_within(budgets.MOST_SEARCH_STEP_SECONDS):
                break
        return Model(basis.projected(), solver)

    def _finer(self, goal: Goal, solved: Solved, weights: Floats, *, too_slow: bool) -> tuple[Model, Goal]:
        """The accurate solution's own model if it is quick enough, or else the nearest to it that is."""
        solution = solved.solution
        is_tied = np.array_equal(solution.groups.membership, self.groups.membership)
        solvers = [solution.solvers[each] for each in solution.groups.membership[self.groups.first_members]]
        if is_tied and not too_slow:
            return Model(solution.method, solvers), goal
        model = self._model(weights, 2, self._solver)
        if solved.seconds <= budgets.MOST_SEARCH_STEP_SECONDS:
            model = replace(model, solver=solvers)
        return model, self._calibrated(goal, model, weights)

    def _accurate_solution(self, weights: Floats) -> PoolSolution:
        return self.solve(self._weighted(weights)).solution

    def _calibrated(self, goal: Goal, model: Model, weights: Floats) -> Goal:
        """A small loss comes from rare overloads, which a coarse basis misjudges by a steady factor."""
        if goal.max_loss is None:
            return goal
        coarse = model.solve(self._rate, weights).loss_probability + NEGLIGIBLE_LOSS
        accurate = self._accurate_solution(weights).loss_probability + NEGLIGIBLE_LOSS
        return replace(goal, max_loss=(goal.max_loss + NEGLIGIBLE_LOSS) * coarse / accurate - NEGLIGIBLE_LOSS)
