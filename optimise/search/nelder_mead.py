"""Nelder-Mead on log weights. It uses no gradients, so it is an independent check on that search."""

import math

import numpy as np
import scipy

from optimise.search.objective import Goal, Objective, Outcome, Point
from solver.arrays import Floats
from solver.errors import Unsupported

MAX_WEIGHTS = 20
_MOST_RESTARTS = 6
# The cost of each unit of log loss above the bound. It must exceed what that loss could buy.
_PENALTY = 100.0


def check_size(weights: int) -> None:
    if weights > MAX_WEIGHTS:
        raise Unsupported(
            f"The search nelder_mead handles at most {MAX_WEIGHTS} different nodes, not {weights:,}. "
            "Use gradient.",
            field="search",
        )


def nelder_mead_search(objective: Objective, goal: Goal, start: Point, accuracy: float) -> Outcome:
    """A simplex can collapse early, so it restarts until a restart gains next to nothing."""
    best, size = start, len(start.weights) - 1
    if not size:
        return Outcome(start, True, 0.0)

    def cost(logs: Floats) -> float:
        nonlocal best
        weights, outside = np.exp(np.clip(np.append(logs, 0.0), -35, 35)), 0.0
        if goal.bounds is not None:
            wanted = goal.bounds.normalised(weights)
            weights = goal.bounds.nearest(wanted)
            outside = float(((weights - wanted) ** 2).sum())
        point = objective(weights)
        if point is None:
            return math.inf
        if goal.prefers(point, best):
            best = point
        return goal.cost(point) + _PENALTY * max(goal.excess(point), 0.0) + outside

    gain = math.inf
    for _ in range(_MOST_RESTARTS):
        before, logs = best, np.log(best.weights[:-1] / best.weights[-1])
        simplex = logs + 0.2 * np.eye(size + 1, size, k=-1)
        result = scipy.optimize.minimize(
            cost,
            logs,
            method="Nelder-Mead",
            options={
                "initial_simplex": simplex,
                "fatol": accuracy,
                "xatol": math.inf,
                "adaptive": size > 2,
                "maxfev": 200 * size,
            },
        )
        gain = abs(goal.cost(before) - goal.cost(best))
        if result.success and gain <= 100 * accuracy:
            return Outcome(best, goal.allows(best), gain)
    return Outcome(best, False, gain)
