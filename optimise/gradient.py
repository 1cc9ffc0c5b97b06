"""Gradient search on log weights.

Logarithms suit this problem: at light load the best weights approach (1, eps, eps^2), and the ratios
of the tiny ones decide failover. The search goes in rounds. Each rescales the variables by the
curvature at its start, which makes the first step nearly Newton's, and hands them to L-BFGS-B, or to
SLSQP when loss is bounded.
"""

import warnings
from collections.abc import Iterator
from contextlib import suppress
from itertools import pairwise

import numpy as np
from scipy.optimize import Bounds, minimize

from optimise.landscape import Goal, Landscape, Outcome, Point
from solver.arrays import Floats

SMALLEST_WEIGHT = 1e-14
# How far a log weight may move in a round, beyond which the round's scaling no longer holds.
_REACH = 6.0
_MOST_ROUNDS = 12
_STEPS_PER_ROUND = 30
_MOST_TIERS = 3
# A search that can get no further has still converged if it is within this of `accuracy`.
_NEAR_ENOUGH = 1e3


def gradient_search(landscape: Landscape, goal: Goal, start: Point, accuracy: float) -> Outcome:
    """Stops when a further step is predicted to improve the objective by less than `accuracy`, relatively.

    The weights of `start` are positive. The result is never worse than it.
    """
    best = start
    for _ in range(_MOST_ROUNDS):
        before = best
        if not _settled(goal, best, accuracy):
            best = _Round(landscape, goal, best, accuracy).run()
        stalled = not goal.prefers(best, before, -accuracy)
        if stalled or _settled(goal, best, accuracy):
            revived = _revive(landscape, goal, best, accuracy)
            if revived is None:
                break
            best = revived
    gain = predicted_gain(goal, best)
    return Outcome(best, goal.allows(best) and gain <= _NEAR_ENOUGH * accuracy, gain)


def predicted_gain(goal: Goal, point: Point) -> float:
    """What a Newton step on the guessed curvature would save: 0 exactly at a constrained stationary point."""
    slope, slack_cost = _constrained_slope(goal, point)
    slope = np.where((point.weights <= 2 * SMALLEST_WEIGHT) & (slope > 0), 0.0, slope)
    return float((slope**2 / _stiffness(point, slope)).sum() / 2 + slack_cost)


def _settled(goal: Goal, point: Point, accuracy: float) -> bool:
    return goal.allows(point) and predicted_gain(goal, point) <= accuracy


def _stiffness(point: Point, slope: Floats) -> Floats:
    """Where the cost is linear in a weight, its curvature in the log weight equals its slope."""
    return point.curvature + np.abs(slope) + 1e-18


def _constrained_slope(goal: Goal, point: Point) -> tuple[Floats, float]:
    """The gradient of the Lagrangian, and the worth of the loss allowance that is left unused."""
    slope = goal.cost_gradient(point)
    if goal.max_loss is None:
        return slope, 0.0
    normal, slack = goal.excess_gradient(point), max(-goal.excess(point), 0.0)
    constrained, multiplier = slope, 0.0
    for _ in range(4):
        scaled = normal / _stiffness(point, constrained)
        multiplier = max(float(-(slack + scaled @ slope) / (scaled @ normal + 1e-300)), 0.0)
        constrained = slope + multiplier * normal
    return constrained, multiplier * slack


def _revive(landscape: Landscape, goal: Goal, point: Point, accuracy: float) -> Point | None:
    """A better point with some neglected weights raised, if there is one.

    A weight near 0 has no slope in its logarithm even when the node is worth using.
    """
    for weights in _raisings(goal, point, accuracy):
        trial = landscape(weights)
        if trial is not None and goal.prefers(trial, point, -accuracy):
            return trial
    return None


def _raisings(goal: Goal, point: Point, accuracy: float) -> Iterator[Floats]:
    weights, (slope, _) = point.weights, _constrained_slope(goal, point)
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


class _Settled(Exception):
    pass


class _Round:
    def __init__(self, landscape: Landscape, goal: Goal, start: Point, accuracy: float) -> None:
        self._landscape, self._goal, self._accuracy = landscape, goal, accuracy
        self._start = self._best = start
        self._scale = _stiffness(start, _constrained_slope(goal, start)[0]) ** -0.5
        self._origin = np.zeros(len(self._scale))
        self._points: dict[bytes, Point | None] = {self._origin.tobytes(): start}

    def _at(self, step: Floats) -> Point | None:
        key = step.tobytes()
        if key not in self._points:
            point = self._points[key] = self._landscape(self._start.weights * np.exp(self._scale * step))
            if point is not None and self._goal.prefers(point, self._best):
                self._best = point
                if _settled(self._goal, point, self._accuracy):
                    raise _Settled
        return self._points[key]

    def _cost(self, step: Floats) -> tuple[float, Floats]:
        point = self._at(step)
        if point is None:  # Any high value makes the line search step back.
            return 2.0, self._origin
        cost = self._goal.cost(point) - self._goal.cost(self._start)
        return cost, self._scale * self._goal.cost_gradient(point)

    def _allowance(self, step: Floats) -> float:
        """Aims a little inside the bound, because SLSQP tends to approach it from outside."""
        point = self._at(step)
        return -1.0 if point is None else -self._goal.excess(point) - self._margin

    def _allowance_gradient(self, step: Floats) -> Floats:
        point = self._at(step)
        return self._origin if point is None else -self._scale * self._goal.excess_gradient(point)

    @property
    def _margin(self) -> float:
        return self._accuracy / 10

    def run(self) -> Point:
        lowest = np.clip(np.log(SMALLEST_WEIGHT / self._start.weights), -_REACH, 0.0)
        bounds = Bounds(lowest / self._scale, _REACH / self._scale)
        with suppress(_Settled), warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            if self._goal.max_loss is None:
                minimize(
                    self._cost,
                    self._origin,
                    jac=True,
                    method="L-BFGS-B",
                    bounds=bounds,
                    options={
                        "maxfun": _STEPS_PER_ROUND,
                        "maxcor": 30,
                        "maxls": 12,
                        "ftol": self._accuracy / 100,
                        "gtol": 0.0,
                    },
                )
            else:
                minimize(
                    self._cost,
                    self._origin,
                    jac=True,
                    method="SLSQP",
                    bounds=bounds,
                    constraints={"type": "ineq", "fun": self._allowance, "jac": self._allowance_gradient},
                    options={"maxiter": _STEPS_PER_ROUND, "ftol": self._accuracy / 100},
                )
        return self._best
