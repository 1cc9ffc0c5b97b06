"""Gradient search.

It minimises log J by quasi-Newton steps on log weights: at light load the best weights approach
(1, eps, eps^2), and the ratios of the tiny ones decide failover. The steps restart now and then, rescaled
by the curvature at the latest point.

With many servers or a queue limit, delay and loss rise steeply where a node fills up. That edge is flat in
the weights but curved in their logarithms, so such a search (`is_steep`) begins on the plain weights.
"""

from collections.abc import Iterator
from itertools import pairwise

import numpy as np

from optimise.search.bounded import bounded_search
from optimise.search.objective import Goal, Objective, Outcome, Point
from optimise.search.quasi_newton import LogDescent, PlainDescent
from optimise.search.stationarity import SMALLEST_WEIGHT, constrained_slope, predicted_gain, settled
from solver.arrays import Floats

_MOST_RESCALINGS = 12
_MOST_TIERS = 3
# A search that can get no further has still converged if it is within this of `accuracy`.
_NEAR_ENOUGH = 1e3
# Below this fraction of the largest, a weight acts mainly through failover.
_TINY = 1e-3


def gradient_search(
    objective: Objective, goal: Goal, start: Point, accuracy: float, is_steep: bool = False
) -> Outcome:
    """Stops when a further step is predicted to improve the objective by less than `accuracy`, relatively.

    The weights of `start` are positive. The result is never worse than it.
    """
    if goal.bounds is not None:
        return bounded_search(objective, goal, start, accuracy)
    best = start
    if (is_steep or goal.max_loss is not None) and not settled(goal, best, accuracy):
        outcome = PlainDescent(objective, goal, best, accuracy).run()
        best = outcome.point
        if is_finished(goal, outcome, accuracy, is_steep=True):
            return outcome
    for _ in range(_MOST_RESCALINGS):
        before = best
        if not settled(goal, best, accuracy):
            best = LogDescent(objective, goal, best, accuracy).run().point
        stalled = not goal.prefers(best, before, -accuracy)
        if stalled or settled(goal, best, accuracy):
            revived = _revive(objective, goal, best, accuracy)
            if revived is None:
                break
            best = revived
    gain = predicted_gain(goal, best)
    return Outcome(best, goal.allows(best) and gain <= _NEAR_ENOUGH * accuracy, gain)


def is_finished(goal: Goal, outcome: Outcome, accuracy: float, *, is_steep: bool) -> bool:
    """Whether steps on the plain weights have left nothing for steps on their logarithms."""
    point = outcome.point
    tiny = point.weights < _TINY * point.weights.max()
    if not is_steep:
        return not tiny.any() and settled(goal, point, accuracy)
    left = float(np.abs(constrained_slope(goal, point)[0][tiny]).sum()) if tiny.any() else 0.0
    return outcome.converged and left <= max(_NEAR_ENOUGH * accuracy, 1e-6)


def _revive(objective: Objective, goal: Goal, point: Point, accuracy: float) -> Point | None:
    """A better point with some neglected weights raised, if there is one.

    A weight near 0 has no slope in its logarithm even when the node is worth using.
    """
    for weights in _raisings(goal, point, accuracy):
        trial = objective(weights)
        if trial is not None and goal.prefers(trial, point, -accuracy):
            return trial
    return None


def _raisings(goal: Goal, point: Point, accuracy: float) -> Iterator[Floats]:
    weights, (slope, _) = point.weights, constrained_slope(goal, point)
    growth = -slope / (point.curvature + SMALLEST_WEIGHT * np.abs(slope) + 1e-300)
    raised = np.minimum(weights * growth, weights.max() / 10)
    neglected = (raised > 3 * weights) & (-slope * raised / weights > _NEAR_ENOUGH * accuracy)
    if neglected.any():
        for fraction in (1.0, 0.03):
            yield np.where(neglected, np.maximum(fraction * raised, weights), weights)
    # Standbys' slopes are swamped by how they share failover, so a whole tier is also raised as one.
    ordered = np.sort(weights)[::-1]
    for above, below in [pair for pair in pairwise(ordered) if pair[1] < pair[0] / 300][:_MOST_TIERS]:
        yield np.where(weights <= below, weights * (above / below / 200), weights)
