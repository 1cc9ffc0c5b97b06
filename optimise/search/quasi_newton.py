"""One run of a SciPy optimiser, on variables scaled so that its first step is nearly Newton's."""

import warnings
from abc import ABC, abstractmethod
from typing import Any

import numpy as np
import scipy

from optimise.search.bounded import within_bounds_and_loss
from optimise.search.objective import Goal, Objective, Outcome, Point
from optimise.search.stationarity import (
    SMALLEST_WEIGHT,
    constrained_slope,
    predicted_gain,
    settled,
    stiffness,
)
from solver.arrays import Floats

_MOST_RETREATS = 8


def cautious_stiffness(point: Point) -> Floats:
    """A node of many servers shows no curvature until it is nearly full, so the guess gets a floor."""
    return point.curvature + 5 * point.weights / point.weights.sum() + 1e-300


def within_loss(objective: Objective, goal: Goal, point: Point) -> Point:
    """A nearby point that the goal allows, or else the nearest to it that was found."""
    if goal.bounds is not None:
        return within_bounds_and_loss(objective, goal, point)
    for attempt in range(_MOST_RETREATS):
        if goal.allows(point):
            break
        normal = goal.excess_gradient(point)
        direction = -normal / cautious_stiffness(point)
        # Newton's step falls short where the loss is convex, so it is stretched more each time.
        length = 1.5 ** (attempt + 1) * goal.excess(point) / max(float(-normal @ direction), 1e-200)
        length = min(length, 1 / max(float(np.abs(direction).max()), 1e-200))
        trials = (objective(point.weights * np.exp(part * length * direction)) for part in (1, 0.25))
        better = next((trial for trial in trials if goal.prefers(trial, point)), None)
        if better is None:
            break
        point = better
    return point


class _Stop(Exception):
    pass


class _Descent(ABC):
    most_points: int
    dense = False
    """Whether to keep a full Hessian even with no constraint."""

    def __init__(self, objective: Objective, goal: Goal, start: Point, accuracy: float) -> None:
        self._objective, self._goal, self._accuracy = objective, goal, accuracy
        self._start = self._best = self._latest = start
        self._scale = self._stiffness() ** -0.5
        self._origin = np.zeros(len(self._scale))
        self._points: dict[bytes, Point | None] = {self._origin.tobytes(): start}

    @abstractmethod
    def _stiffness(self) -> Floats: ...

    @abstractmethod
    def _factors(self, step: Floats) -> tuple[Floats, Floats]:
        """What `step` multiplies the weights by, and the slope of their logarithms along it."""

    @abstractmethod
    def _bounds(self) -> tuple[Floats, Floats]: ...

    def _at(self, step: Floats) -> Point | None:
        key = step.tobytes()
        if key not in self._points:
            if len(self._points) > self.most_points or not np.isfinite(step).all():
                raise _Stop
            point = self._points[key] = self._objective(self._start.weights * self._factors(step)[0])
            if point is not None and self._goal.prefers(point, self._best):
                self._best = point
                if settled(self._goal, point, self._accuracy):
                    raise _Stop
        return self._points[key]

    def _cost(self, step: Floats) -> float:
        """Any high value makes the line search step back from overload."""
        point = self._at(step)
        return 2.0 if point is None else self._goal.cost(point) - self._goal.cost(self._start)

    def _cost_gradient(self, step: Floats) -> Floats:
        if (point := self._at(step)) is None:
            return self._origin
        self._latest = point
        return self._factors(step)[1] * self._goal.cost_gradient(point)

    def _allowance(self, step: Floats) -> float:
        point = self._at(step)
        return -1.0 if point is None else -self._goal.excess(point)

    def _allowance_gradient(self, step: Floats) -> Floats:
        point = self._at(step)
        return self._origin if point is None else -self._factors(step)[1] * self._goal.excess_gradient(point)

    def run(self) -> Outcome:
        settings: dict[str, Any] = {
            "method": "L-BFGS-B",
            "options": {"maxcor": 30, "maxls": 12, "ftol": self._accuracy / 100, "gtol": 0.0},
        }
        if self.dense or self._goal.max_loss is not None:
            settings = {"method": "SLSQP", "options": {"ftol": self._accuracy}}
        if self._goal.max_loss is not None:
            settings["constraints"] = {
                "type": "ineq",
                "fun": self._allowance,
                "jac": self._allowance_gradient,
            }
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "Values in x were outside bounds")
            try:
                result = scipy.optimize.minimize(
                    self._cost,
                    self._origin,
                    jac=self._cost_gradient,
                    bounds=scipy.optimize.Bounds(*self._bounds()),
                    **settings,
                )
                finished = bool(result.success)
                self._latest = self._at(result.x) or self._latest
            except _Stop:
                finished = settled(self._goal, self._best, self._accuracy)
        # SLSQP approaches the bound from outside.
        if self._goal.cost(self._latest) < self._goal.cost(self._best):
            inside = within_loss(self._objective, self._goal, self._latest)
            self._best = inside if self._goal.prefers(inside, self._best) else self._best
        given_back = max(self._goal.cost(self._best) - self._goal.cost(self._latest), 0.0)
        finished = finished and self._goal.allows(self._best) and given_back <= 1e3 * self._accuracy
        gain = predicted_gain(self._goal, self._best)
        return Outcome(self._best, finished, min(gain, self._accuracy + given_back) if finished else gain)


class LogDescent(_Descent):
    most_points = 30
    # How far a log weight may move, beyond which the scaling no longer holds.
    _REACH = 6.0

    def _stiffness(self) -> Floats:
        return stiffness(self._start, constrained_slope(self._goal, self._start)[0])

    def _factors(self, step: Floats) -> tuple[Floats, Floats]:
        return np.exp(self._scale * step), self._scale

    def _bounds(self) -> tuple[Floats, Floats]:
        lowest = np.clip(np.log(SMALLEST_WEIGHT / self._start.weights), -self._REACH, 0.0)
        return lowest / self._scale, self._REACH / self._scale


class PlainDescent(_Descent):
    most_points = 120
    dense = True
    _LEAST_FACTOR = 1e-5

    def _stiffness(self) -> Floats:
        return cautious_stiffness(self._start)

    def _factors(self, step: Floats) -> tuple[Floats, Floats]:
        factors = np.maximum(1 + self._scale * step, self._LEAST_FACTOR)
        return factors, self._scale / factors

    def _bounds(self) -> tuple[Floats, Floats]:
        return (self._LEAST_FACTOR - 1) / self._scale, np.full(len(self._scale), np.inf)
