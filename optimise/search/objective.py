"""What a search sees: the figures of a system as a function of its weights."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from optimise.search.share_bounds import ShareBounds
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.progress import OnProgress, Progress

# A loss probability below this counts as no loss.
NEGLIGIBLE_LOSS = 1e-13
# Minimising loss alone would drive a queue that drops nothing to the edge of overload.
_PULL_OF_MEAN_ON_LOSS = 1e-4
_USUAL_EVALUATIONS = 50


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
Objective = Callable[[Floats], Point | None]


@dataclass(frozen=True)
class Goal:
    """Minimise `measure`, losing at most `max_loss`. Searches work on logarithms, so steps are relative."""

    measure: Measure
    max_loss: float | None = None
    bounds: ShareBounds | None = None
    """On the shares that the weights give."""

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
        return self.excess(point) <= 1e-10 and self.is_within_bounds(point)

    def is_within_bounds(self, point: Point) -> bool:
        return self.bounds is None or self.bounds.hold(point.weights)

    def prefers(self, point: Point | None, other: Point, slack: float = 0.0) -> bool:
        """An allowed point beats any other; among the rest, the one nearer to being allowed wins."""
        if point is None or not self.is_within_bounds(point):
            return False
        if not self.is_within_bounds(other):
            return True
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


class Evaluations:
    """Counts the systems that a search solves, and tells the listener."""

    def __init__(self, progress: OnProgress) -> None:
        self._progress = progress
        self.done = 0

    def count(self) -> None:
        # A search's length is not known beforehand, so the total is a usual length, doubled when passed.
        total = _USUAL_EVALUATIONS << (self.done // _USUAL_EVALUATIONS).bit_length()
        self._progress(Progress("Searching", self.done, total))
        self.done += 1
