"""A search's step where no share's bound binds: minimise d'Hd / 2 + g'd in a box, with one row a'd <= b.

It is the primal-dual active set method. Guess which components sit on the box, solve the equations for the
rest, then free those whose multiplier has the wrong sign and fix those that have left the box. That usually
ends in a few solutions, where an interior-point method takes twenty; but it can cycle, and then gives up.
"""

import numpy as np

from optimise.search.quadratic import Box, DenseRows
from optimise.search.share_bounds import ShareBounds
from solver.arrays import Floats

# About what the interior-point method would take instead.
_MOST_SOLUTIONS = 20


def best_step(
    bounds: ShareBounds,
    weights: Floats,
    hessian: Floats,
    slope: Floats,
    box: Box,
    gap: float,
    row: DenseRows | None = None,
) -> tuple[Floats, float]:
    """As `ShareBounds.best_step`, which it turns to if need be. The multiplier is that of `row`."""
    shares = bounds.totals * weights / (bounds.totals @ weights)[:, None]
    # Scaling a stage's weights changes nothing, so the step is held to keep their sum.
    held = hessian + (1 + 10 * np.trace(hessian)) * shares.T @ shares
    found = _active_set(held, slope, box, row or DenseRows(np.zeros((1, len(slope))), np.zeros(1)))
    if found and bounds.hold(weights * (1 + found[0])):
        return found
    step, prices = bounds.best_step(weights, hessian, slope, [row, box] if row else [box], gap)
    return step, float(prices[0]) if row else 0.0


def _active_set(hessian: Floats, slope: Floats, box: Box, row: DenseRows) -> tuple[Floats, float] | None:
    scale = hessian.diagonal() ** -0.5
    hessian, slope, normal = scale[:, None] * hessian * scale, scale * slope, scale * row.matrix[0]
    lowest, highest = box.lowest / scale, box.highest / scale
    low = high = np.zeros(len(slope), dtype=bool)
    for _ in range(_MOST_SOLUTIONS):
        step, free = np.where(low, lowest, high * highest), ~(low | high)
        pulls = np.column_stack([slope + hessian @ step, normal])[free]
        try:
            step[free], retreat = -np.linalg.solve(hessian[np.ix_(free, free)], pulls).T
        except np.linalg.LinAlgError:
            return None
        excess, relief, price = float(normal @ step - row.room[0]), -float(normal[free] @ retreat), 0.0
        if excess > 0:
            if not relief > 1e-100:
                return None
            price = excess / relief
            step[free] += price * retreat
        pull = slope + price * normal + hessian @ step
        now_low, now_high = (
            np.where(free, step < lowest, low & (pull > 0)),
            np.where(free, step > highest, high & (pull < 0)),
        )
        if (now_low == low).all() and (now_high == high).all():
            return scale * step, price
        low, high = now_low, now_high
    return None
