"""One local search on one model of a pool."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optimise.pools.objective import PoolObjective
from optimise.pools.outage_model import OutageModel, RoughPoint
from optimise.request import Request
from optimise.search.bounded import HessianGuess, bounded_search
from optimise.search.gradient import gradient_search, is_finished
from optimise.search.nelder_mead import nelder_mead_search
from optimise.search.objective import NEGLIGIBLE_LOSS, Evaluations, Goal, Objective, Outcome, Point
from optimise.search.quasi_newton import within_loss
from optimise.search.share_bounds import ShareBounds
from solver.arrays import Floats
from solver.node.slots import with_fixed_servers
from solver.node.solving import NodeSolver
from solver.pool.groups import Groups
from solver.pool.slow_profile import Profile
from solver.pool.solution import PoolMethod, PoolSolution

# The least loss is sought only as a start, and the rough model only to a tenth of its own error.
_LOSS_ACCURACY, _ROUGH_ACCURACY = 1e-6, 1e-5
# The rough model's edges are sharpened in these steps, which took half the evaluations of one step on the
# pools of benchmarks/web_pool.py. Likelier outages would move a percentile, so that is searched at once.
_SMOOTHINGS = (1000.0, 30.0, 1.0)
# Of a load_profile: the peak, and two for the rest.
_ROUGH_LEVELS = 3
# Where nothing is steep, plain steps only spare a small question the 0.2 s that loading SciPy takes.
_FEW_WEIGHTS = 8
# Weights below these fractions of the largest are tried at 0.
_VANISHING = (1e-4, 1e-7)


@dataclass(frozen=True)
class Model:
    method: PoolMethod
    solver: NodeSolver | Sequence[NodeSolver]

    def solve(self, arrival_rate: float, weights: Floats) -> PoolSolution:
        return PoolSolution(self.method, arrival_rate, weights, solver=self.solver)


class Descent:
    def __init__(self, groups: Groups, profile: Profile, request: Request, evaluations: Evaluations) -> None:
        self._groups, self._profile, self._request, self._evaluations = groups, profile, request, evaluations
        self.has_outage_model = any(with_fixed_servers(node).servers > 1 for node in groups.nodes)
        self.is_steep = groups.stage.drops_jobs or self.has_outage_model
        """Whether delay or loss is flat until a node is nearly full."""
        self.is_small = not self.is_steep and len(groups) <= _FEW_WEIGHTS

    def _objective(self, model: Model, counted: bool = True) -> PoolObjective:
        evaluations = self._evaluations if counted else Evaluations(self._request.progress)
        solve = partial(model.solve, self._profile.mean_rate)
        return PoolObjective(model.method.groups, self._profile.peak_rate, solve, evaluations)

    def run(
        self, model: Model, goal: Goal, weights: Floats, accuracy: float, counted: bool = True
    ) -> Outcome:
        """Gives the least loss instead, if even that is more than the goal allows."""
        objective = self._objective(model, counted)
        first = objective(weights)
        assert first is not None
        start = within_loss(objective, goal, first)
        if not goal.allows(start):
            least = self._search(
                objective, Goal("loss", bounds=goal.bounds), start, max(accuracy, _LOSS_ACCURACY)
            )
            if not goal.allows(least.point):
                return least
            start = least.point
        return self._search(objective, goal, start, accuracy)

    def _search(self, objective: Objective, goal: Goal, start: Point, accuracy: float) -> Outcome:
        """Steps on the plain weights come first. Steps on their logarithms then settle any tiny ones."""
        if self._request.search == "nelder_mead":
            return nelder_mead_search(objective, goal, start, accuracy)
        if not (self.is_steep or self.is_small):
            return gradient_search(objective, goal, start, accuracy)
        plain = bounded_search(objective, self._bounded(goal), start, accuracy, self._guess(goal))
        if goal.bounds is not None or is_finished(goal, plain, accuracy, is_steep=self.is_steep):
            return plain
        outcome = gradient_search(
            objective, goal, plain.point, accuracy, self.is_steep and not plain.converged
        )
        # At an edge, the curvature by which the second search judges itself is far too low.
        return (
            replace(plain, point=outcome.point)
            if self.is_steep and plain.converged and not outcome.converged
            else outcome
        )

    def _bounded(self, goal: Goal) -> Goal:
        return replace(goal, bounds=goal.bounds or ShareBounds.none(self._groups.counts))

    def _outage_model(self, goal: Goal, smoothing: float = 1.0) -> OutageModel:
        mixture = self._profile.mixture(_ROUGH_LEVELS)
        return OutageModel(self._groups, self._profile.mean_rate, goal.measure, mixture, smoothing)

    def _guess(self, goal: Goal) -> HessianGuess | None:
        if not self.has_outage_model:
            return None
        model = self._outage_model(goal)

        def hessian(point: Point, price: float) -> Floats:
            rough = model(point.weights)
            if rough is None:
                return np.diag(point.curvature)
            # Loss that the rough model does not know of is taken to have no curvature.
            known = price and min(rough.value("loss") / (point.value("loss") + NEGLIGIBLE_LOSS), 1.0)
            return rough.hessian(price * known)

        return hessian

    def rough(self, goal: Goal, weights: Floats, loss: float) -> Floats:
        """The optimum of the outage model, or these weights if they overload it. They truly lose `loss`."""

        def hessian(point: Point, price: float) -> Floats:
            assert isinstance(point, RoughPoint)
            return point.hessian(price)

        found = weights
        for smoothing in _SMOOTHINGS if goal.measure == "mean" else _SMOOTHINGS[-1:]:
            model, aim = self._outage_model(goal, smoothing), self._bounded(goal)
            if (first := model(weights)) is None or (start := model(found)) is None:
                continue
            if goal.max_loss is not None:
                misjudged = (first.value("loss") + NEGLIGIBLE_LOSS) / (loss + NEGLIGIBLE_LOSS)
                aim = replace(aim, max_loss=goal.max_loss * misjudged)
            found = bounded_search(model, aim, start, _ROUGH_ACCURACY * smoothing**0.5, hessian).point.weights
        return found / (self._groups.counts @ found)

    def better(self, model: Model, goal: Goal, first: Floats, second: Floats) -> Floats:
        """By cost alone, since a start need not meet the bound on loss. The first is stable."""
        objective = self._objective(model)
        costs = [
            np.inf if (point := objective(each)) is None else goal.cost(point) for each in (first, second)
        ]
        return second if costs[1] < costs[0] else first

    def without_vanishing(self, model: Model, goal: Goal, point: Point, accuracy: float) -> Floats:
        """Logarithms never reach an optimum on the boundary. Zeros are kept only if they cost nothing."""
        objective, tried = self._objective(model), 0
        for fraction in _VANISHING:
            vanishing = point.weights < fraction * point.weights.max()
            if vanishing.any() and vanishing.sum() != tried:
                tried, zeroed = vanishing.sum(), objective(np.where(vanishing, 0.0, point.weights))
                if zeroed is not None and goal.excess(zeroed) < 0.01 and goal.is_within_bounds(zeroed):
                    zeroed_within = within_loss(objective, goal, zeroed)
                    if goal.prefers(zeroed_within, point, accuracy):
                        return zeroed_within.weights
        return point.weights
