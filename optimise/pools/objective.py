"""One pool as the searches see it."""

from collections.abc import Callable
from functools import cached_property

import numpy as np

from optimise.search.objective import Evaluations
from solver.arrays import Floats
from solver.pool.approximations.two_state import TwoState
from solver.pool.groups import Groups
from solver.pool.solution import Measure, PoolSolution
from solver.pool.stability import HIGHEST_LOAD


class PoolObjective:
    """Only the latest solution is kept, since a large one fills the memory."""

    def __init__(
        self,
        groups: Groups,
        arrival_rate: float,
        solve: Callable[[Floats], PoolSolution],
        evaluations: Evaluations,
    ) -> None:
        """`arrival_rate` is the highest at which the pool must be stable."""
        self.groups, self._solve, self._evaluations = groups, solve, evaluations
        self._means = TwoState(groups)
        self._highest_shares = HIGHEST_LOAD * groups.each("saturation_rate") / arrival_rate
        self._latest: tuple[Floats, PoolSolution] | None = None

    def __call__(self, weights: Floats) -> "PoolPoint | None":
        weights = weights / (self.groups.counts @ weights)
        if (self._means.at(weights).overall >= self._highest_shares).any():
            return None
        return PoolPoint(self, weights)

    def solution(self, weights: Floats) -> PoolSolution:
        if self._latest is None or self._latest[0] is not weights:
            self._latest = None
            self._evaluations.count()
            self._latest = weights, self._solve(weights)
        return self._latest[1]


class PoolPoint:
    def __init__(self, objective: PoolObjective, weights: Floats) -> None:
        self._objective, self._groups, self.weights = objective, objective.groups, weights
        solution = objective.solution(weights)
        self._values: dict[Measure, float] = {"mean": solution.value("mean"), "loss": solution.value("loss")}
        self._gradients: dict[Measure, Floats] = {}
        self._flows, self._arrival_rate = [queue.flows for queue in solution.queues], solution.arrival_rate

    def value(self, measure: Measure) -> float:
        if measure not in self._values:
            self._values[measure] = self._objective.solution(self.weights).value(measure)
        return self._values[measure]

    def gradient(self, measure: Measure) -> Floats:
        if measure not in self._gradients:
            self._gradients[measure] = self._objective.solution(self.weights).gradient(measure)
        return self._gradients[measure]

    @cached_property
    def curvature(self) -> Floats:
        """That of M/M/1 queues with the same lengths and loads."""
        groups = self._groups
        jobs, served = np.array([(flows.mean_jobs, flows.throughput) for flows in self._flows]).T
        load = served / groups.each("capacity")
        waiting = np.clip(jobs - served / groups.each("service_rate"), 0.1 * jobs * load, jobs * load)
        idle = np.maximum(1 - load, 1 / (1 + jobs))
        # Jobs that come by failover come whatever the weight is.
        by_weight = np.minimum(self._arrival_rate * self.weights / np.maximum(served, 1e-300), 1.0)
        return 2 * groups.counts * waiting * (by_weight / idle) ** 2 / (groups.counts @ jobs)
