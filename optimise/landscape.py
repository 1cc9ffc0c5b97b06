"""What a search sees: the figures of a system as a function of its weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from solver.arrays import Floats
from solver.pool.model import Measure, PoolMethod, PoolSolution
from solver.pool.stability import HIGHEST_LOAD
from solver.pool.two_state import TwoState
from solver.progress import OnProgress, Progress

# A loss probability below this counts as no loss.
NEGLIGIBLE_LOSS = 1e-13
# Minimising loss alone would drive a queue that drops nothing to the edge of overload.
_PULL_OF_MEAN_ON_LOSS = 1e-4


class Point(Protocol):
    """A system solved at one set of weights. Derivatives are by log weights."""

    @property
    def weights(self) -> Floats:
        """Normalised, so that 1 is the most that any can be."""

    def value(self, measure: Measure) -> float: ...

    def gradient(self, measure: Measure) -> Floats: ...

    @property
    def curvature(self) -> Floats:
        """A guess at weight^2 times the second derivative of the log objective by each weight."""


# Takes weights at any scale, and gives None where they overload a node.
Landscape = Callable[[Floats], Point | None]


@dataclass(frozen=True)
class Goal:
    """Minimise `measure`, losing at most `max_loss`. Searches work on logarithms, so steps are relative."""

    measure: Measure
    max_loss: float | None = None

    def cost(self, point: Point) -> float:
        if self.measure == "loss":
            return _log_loss(point) + _PULL_OF_MEAN_ON_LOSS * math.log(point.value("mean"))
        return math.log(point.value(self.measure))

    def cost_gradient(self, point: Point) -> Floats:
        if self.measure == "loss":
            return _log_loss_gradient(point) + _PULL_OF_MEAN_ON_LOSS * Goal("mean").cost_gradient(point)
        return point.gradient(self.measure) / point.value(self.measure)

    def excess(self, point: Point) -> float:
        """At most 0 where the loss is allowed."""
        if self.max_loss is None:
            return -math.inf
        return _log_loss(point) - math.log(max(self.max_loss, NEGLIGIBLE_LOSS) + NEGLIGIBLE_LOSS)

    def excess_gradient(self, point: Point) -> Floats:
        return _log_loss_gradient(point)

    def allows(self, point: Point) -> bool:
        return self.excess(point) <= 1e-10

    def prefers(self, point: Point | None, other: Point, slack: float = 0.0) -> bool:
        """An allowed point beats any other; among the rest, the one nearer to being allowed wins."""
        if point is None:
            return False
        if self.allows(other):
            return self.allows(point) and self.cost(point) < self.cost(other) + slack
        return self.excess(point) < self.excess(other)


def _log_loss(point: Point) -> float:
    return math.log(point.value("loss") + NEGLIGIBLE_LOSS)


def _log_loss_gradient(point: Point) -> Floats:
    return point.gradient("loss") / (point.value("loss") + NEGLIGIBLE_LOSS)


@dataclass(frozen=True)
class Outcome:
    point: Point
    converged: bool
    optimality: float | None


class Tally:
    """Counts the systems that a search solves, and tells the listener."""

    def __init__(self, progress: OnProgress) -> None:
        self._progress = progress
        self.evaluations = 0

    def count(self) -> None:
        self._progress(Progress("Searching", self.evaluations))
        self.evaluations += 1


class PoolPoint:
    """Keeps the figures of a solution and lets the rest go, since a large one fills the memory."""

    def __init__(self, solution: PoolSolution, measures: tuple[Measure, ...], with_gradients: bool) -> None:
        self.weights = solution.weights
        self._values = {measure: solution.value(measure) for measure in (*measures, "mean", "loss")}
        self._gradients = {measure: solution.gradient(measure) for measure in measures if with_gradients}
        self._groups, self._flows = solution.groups, [queue.flows for queue in solution.queues]
        self._arrival_rate = solution.arrival_rate

    def value(self, measure: Measure) -> float:
        return self._values[measure]

    def gradient(self, measure: Measure) -> Floats:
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


class PoolLandscape:
    def __init__(
        self, method: PoolMethod, arrival_rate: float, goal: Goal, tally: Tally, with_gradients: bool = True
    ) -> None:
        self._method, self._arrival_rate, self._tally = method, arrival_rate, tally
        self._means, self._saturation = TwoState(method.groups), method.groups.each("saturation_rate")
        needed: list[Measure] = [goal.measure]
        if goal.measure == "loss" or goal.max_loss is not None:
            needed += ["loss", "mean"] if goal.measure == "loss" else ["loss"]
        self._measures, self._with_gradients = tuple(dict.fromkeys(needed)), with_gradients

    def __call__(self, weights: Floats) -> PoolPoint | None:
        weights = weights / (self._method.groups.counts @ weights)
        if (self._arrival_rate * self._means.at(weights).overall >= HIGHEST_LOAD * self._saturation).any():
            return None
        self._tally.count()
        return self.point(PoolSolution(self._method, self._arrival_rate, weights))

    def point(self, solution: PoolSolution) -> PoolPoint:
        return PoolPoint(solution, self._measures, self._with_gradients)
