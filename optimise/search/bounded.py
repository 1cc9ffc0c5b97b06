"""Sequential quadratic programming on weights whose shares are bounded.

From weights w, a step d minimises g'd + d'Hd / 2, where g is the slope of the cost by log w, over those d for
which w (1 + d) meets the bounds and the linearised loss is allowed. The bounds are linear in d, so every
point tried meets them. H is the problem's own guess, corrected by damped BFGS updates from the latest steps
(Nocedal and Wright, Numerical Optimization, procedure 18.2).
"""

from collections import deque
from collections.abc import Callable

import numpy as np

from optimise.search.active_set import best_step
from optimise.search.objective import Goal, Objective, Outcome, Point
from optimise.search.quadratic import Box, DenseRows
from optimise.search.share_bounds import ShareBounds
from solver.arrays import Floats

# The sizes below were chosen on the pools of benchmarks/limits_study.py.
_MOST_STEPS = 250
_MEMORY = 40
_MOST_BACKTRACKS = 12
_MOST_PRICINGS = 3
# How much further past its bound one step may take the log loss. A low price alone would let it run far.
_MOST_OVERSHOOT = 0.3
# One step multiplies a weight by a factor between these, since failover turns on the ratios of tiny weights.
_LEAST_FACTOR, _MOST_FACTOR = 0.2, 8.0
_LEAST_DAMPING, _MOST_DAMPING = 0.01, 5.0
_SMALLEST_WEIGHT = 1e-12
# Steps aim this far inside the bound on log loss, since they approach it from outside.
_LOSS_MARGIN = 1e-7
# Finer gains are lost in the rounding of a cost.
_FINEST = 1e-11
# A search that can get no further has still converged if a step's predicted gain is below this.
_NEAR_ENOUGH = 1e-4
# The search ends when this many steps together have gained next to nothing.
_PATIENCE = 12


# Of the Lagrangian at a point, given the multiplier of the bound on loss.
HessianGuess = Callable[[Point, float], Floats]


def bounded_search(
    objective: Objective, goal: Goal, start: Point, accuracy: float, guess: HessianGuess | None = None
) -> Outcome:
    """As `gradient_search`, for a goal with bounds. The result is no worse than a `start` that meets them.

    `guess` gives H, where the problem knows more of it than `Point.curvature`.
    """
    assert goal.bounds is not None
    first = within_bounds(objective, goal.bounds, start)
    if first is None:
        return Outcome(start, False, None)
    outcome = _Search(objective, goal, first, max(accuracy, _FINEST), guess).run()
    return (
        outcome
        if not goal.prefers(start, outcome.point)
        else Outcome(start, outcome.converged, outcome.optimality)
    )


def within_bounds(objective: Objective, bounds: ShareBounds, point: Point) -> Point | None:
    """A stable point near this one that meets the bounds, with every weight above 0."""
    if bounds.hold(point.weights) and point.weights.min() >= _SMALLEST_WEIGHT:
        return point
    nearest, inside = bounds.normalised(bounds.nearest(point.weights)), bounds.normalised(bounds.inside)
    trials = (objective((1 - part) * nearest + part * inside) for part in (0.001, 0.1, 0.5, 1.0))
    return next((trial for trial in trials if trial is not None), None)


def bounded_gain(goal: Goal, point: Point) -> float:
    """What one step on the guessed curvature would save: 0 exactly at a constrained stationary point."""
    slope = goal.cost_gradient(point)
    hessian = np.diag(point.curvature + np.abs(slope) + 1e-18)
    step, _ = _step(goal, point, hessian, slope, 1e-12)
    return max(-float(slope @ step + step @ hessian @ step / 2), 0.0)


def within_bounds_and_loss(objective: Objective, goal: Goal, point: Point) -> Point:
    """A nearby point that the goal allows, or else the nearest to that which was found."""
    assert goal.bounds is not None
    if not goal.is_within_bounds(point):
        point = within_bounds(objective, goal.bounds, point) or point
    # Newton's step falls short where the loss is convex, so it is stretched more each time.
    for stretch in (1.2, 1.5, 2.0, 3.0, 5.0):
        if goal.allows(point):
            break
        hessian = np.diag(point.curvature + _MOST_DAMPING * point.weights + 1e-18)
        step, _ = _step(goal, point, hessian, np.zeros(len(hessian)), 1e-14, stretch)
        trials = (objective(point.weights * (1 + part * step)) for part in (1, 0.25))
        if (better := next((trial for trial in trials if goal.prefers(trial, point)), None)) is None:
            break
        point = better
    return point


def _step(
    goal: Goal, point: Point, hessian: Floats, slope: Floats, gap: float, stretch: float = 1.0
) -> tuple[Floats, float]:
    """The step, and the Lagrange multiplier of the bound on loss."""
    assert goal.bounds is not None
    weights = np.maximum(point.weights, _SMALLEST_WEIGHT / 10)
    lowest = np.clip(_SMALLEST_WEIGHT / weights, _LEAST_FACTOR, 1.0) - 1
    box = Box(lowest, np.full(len(weights), _MOST_FACTOR - 1))
    if goal.max_loss is None:
        return best_step(goal.bounds, weights, hessian, slope, box, gap)
    normal, wanted = goal.excess_gradient(point), -stretch * goal.excess(point) - _LOSS_MARGIN
    if wanted < 0:
        # The bounds may leave no step that meets the loss; then half of what can be had is asked for.
        steepest, _ = best_step(goal.bounds, weights, hessian / 1e3, normal, box, gap)
        wanted = max(wanted, float(normal @ steepest) / 2)
    row = DenseRows(normal[None], np.array([wanted]))
    return best_step(goal.bounds, weights, hessian, slope, box, gap, row)


class _Search:
    def __init__(
        self, objective: Objective, goal: Goal, start: Point, accuracy: float, guess: HessianGuess | None
    ) -> None:
        self._guess = guess or (lambda point, price: np.diag(point.curvature))
        self._objective, self._goal, self._accuracy = objective, goal, accuracy
        self._point = self._best = start
        self._price = 0.0
        """The Lagrange multiplier of the bound on loss."""
        self._damping = 1.0
        """A node of many servers shows no curvature until it is nearly full, so the guess gets a floor."""
        self._history: deque[tuple[Floats, Floats, Floats]] = deque(maxlen=_MEMORY)

    def run(self) -> Outcome:
        goal, costs, gain = self._goal, deque[float](maxlen=_PATIENCE), np.inf
        for _ in range(_MOST_STEPS):
            point = self._point
            step = self._priced_step()
            gain = -float(self._slope(point) @ step)
            costs.append(self._merit(point))
            is_stalled = len(costs) == _PATIENCE and np.ptp(costs) <= 100 * self._accuracy
            if (gain <= self._accuracy and goal.allows(point)) or is_stalled:
                break
            trial = self._line_search(step, gain)
            if trial is None:
                if not self._history:
                    break
                self._history.clear()
                continue
            self._learn(trial)
            self._point = trial
            if goal.prefers(trial, self._best):
                self._best = trial
        last = within_bounds_and_loss(self._objective, goal, self._point)
        self._best = last if goal.prefers(last, self._best) else self._best
        left = abs(gain) / 2 + max(goal.cost(self._best) - goal.cost(self._point), 0.0)
        return Outcome(self._best, goal.allows(self._best) and left <= _NEAR_ENOUGH, left)

    def _priced_step(self) -> Floats:
        """The Hessian depends on the price, so a step that raises that much is found again."""
        goal, point = self._goal, self._point
        for _ in range(_MOST_PRICINGS):
            before = self._price
            step, self._price = _step(
                goal, point, self._hessian(), goal.cost_gradient(point), self._accuracy / 100
            )
            if self._price <= 2 * before:
                break
        return step

    def _slope(self, point: Point) -> Floats:
        """Of the Lagrangian, by log weights."""
        slope = self._goal.cost_gradient(point)
        return slope + self._price * self._goal.excess_gradient(point) if self._price else slope

    def _merit(self, point: Point) -> float:
        return self._goal.cost(point) + (self._price * self._goal.excess(point) if self._price else 0.0)

    def _hessian(self) -> Floats:
        point = self._point
        weights = point.weights
        hessian = self._guess(point, self._price) + np.diag(
            self._damping * (weights + np.abs(self._slope(point))) + 1e-18
        )
        for then, move, change in self._history:
            # The curvature of a weight that has since shrunk has shrunk with it.
            shrinkage = np.sqrt(np.minimum(weights / then, 1.0))
            move, change = move / shrinkage, change * shrinkage
            expected = hessian @ move
            seen, predicted = move @ change, move @ expected
            if predicted > self._accuracy / 1e4:
                trust = 1.0 if seen >= 0.2 * predicted else 0.8 * predicted / (predicted - seen)
                mixed = trust * change + (1 - trust) * expected
                pair = np.stack([mixed / np.sqrt(move @ mixed), expected / np.sqrt(predicted)])
                hessian += pair.T @ (pair * [[1.0], [-1.0]])
        return hessian

    def _learn(self, trial: Point) -> None:
        """Slopes are differenced by plain weights, in which the bounds and a node's filling up are flat."""
        before, after = self._point.weights, trial.weights
        middle = (before + after) / 2
        change = middle * (self._slope(trial) / after - self._slope(self._point) / before)
        self._history.append((middle, (after - before) / middle, change))

    def _line_search(self, step: Floats, gain: float) -> Point | None:
        length, most_excess = 1.0, max(self._goal.excess(self._point), 0.0) + _MOST_OVERSHOOT
        for _ in range(_MOST_BACKTRACKS):
            trial = self._objective(self._point.weights * (1 + length * step))
            rise = np.inf
            if trial is not None and self._goal.excess(trial) <= most_excess:
                rise = self._merit(trial) - self._merit(self._point)
            if rise <= self._accuracy / 100 - 1e-4 * length * gain:
                factor = 2.0 if length < 1 else 0.5 if rise < -0.75 * gain else 1.0
                self._damping = min(max(factor * self._damping, _LEAST_DAMPING), _MOST_DAMPING)
                return trial
            length *= min(max(length * gain / (2 * (rise + length * gain) + 1e-300), 0.2), 0.5)
        return None
