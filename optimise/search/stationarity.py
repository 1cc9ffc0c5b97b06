"""How near a point is to an optimum, judged from its slopes.

With g the gradient of the Lagrangian by log weights and h a guess at the Hessian's diagonal, a Newton step
saves sum(g^2 / h) / 2: half the squared Newton decrement (Boyd and Vandenberghe, Convex Optimization, 9.5).
"""

import numpy as np

from optimise.search.bounded import bounded_gain
from optimise.search.objective import Goal, Point
from solver.arrays import Floats

SMALLEST_WEIGHT = 1e-14


def predicted_gain(goal: Goal, point: Point) -> float:
    """What a Newton step on the guessed curvature would save: 0 exactly at a constrained stationary point."""
    if goal.bounds is not None:
        return bounded_gain(goal, point)
    slope, slack_cost = constrained_slope(goal, point)
    slope = np.where((point.weights <= 2 * SMALLEST_WEIGHT) & (slope > 0), 0.0, slope)
    return float((slope**2 / stiffness(point, slope)).sum() / 2 + slack_cost)


def settled(goal: Goal, point: Point, accuracy: float) -> bool:
    return goal.allows(point) and predicted_gain(goal, point) <= accuracy


def stiffness(point: Point, slope: Floats) -> Floats:
    """Where the cost is linear in a weight, its curvature in the log weight equals its slope."""
    return point.curvature + np.abs(slope) + 1e-18


def constrained_slope(goal: Goal, point: Point) -> tuple[Floats, float]:
    """The gradient of the Lagrangian, and what the unused allowance of loss could still save."""
    slope = goal.cost_gradient(point)
    if goal.max_loss is None:
        return slope, 0.0
    normal, slack = goal.excess_gradient(point), max(-goal.excess(point), 0.0)
    constrained, multiplier = slope, 0.0
    for _ in range(4):
        scaled = normal / stiffness(point, constrained)
        multiplier = max(float(-(slack + scaled @ slope) / (scaled @ normal + 1e-300)), 0.0)
        constrained = slope + multiplier * normal
    return constrained, multiplier * slack
