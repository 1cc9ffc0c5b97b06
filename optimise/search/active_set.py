"""A search's step where only a box bounds it: minimise d'Hd / 2 + g'd, keeping each stage's total weight.

It is the primal-dual active set method. Guess which components sit on the box, solve the equations for the
rest, then free those whose multiplier has the wrong sign and fix those that have left the box. That usually
ends in a few solutions, where an interior-point method takes twenty; but it can cycle, and then gives up.
"""

import numpy as np

from optimise.search.quadratic import Box
from optimise.search.share_bounds import ShareBounds
from solver.arrays import Floats

# About what the interior-point method would take instead.
_MOST_SOLUTIONS = 20


def box_step(bounds: ShareBounds, weights: Floats, hessian: Floats, slope: Floats, box: Box) -> Floats | None:
    """As `ShareBounds.best_step`; None if it gave up, or if that step would pass a bound on a share."""
    shares = bounds.totals * weights / (bounds.totals @ weights)[:, None]
    hessian = hessian + (1 + 10 * np.trace(hessian)) * shares.T @ shares
    scale = hessian.diagonal() ** -0.5
    hessian, slope = scale[:, None] * hessian * scale, scale * slope
    lowest, highest = box.lowest / scale, box.highest / scale
    low = high = np.zeros(len(slope), dtype=bool)
    for _ in range(_MOST_SOLUTIONS):
        step, free = np.where(low, lowest, high * highest), ~(low | high)
        try:
            step[free] = np.linalg.solve(hessian[np.ix_(free, free)], -(slope + hessian @ step)[free])
        except np.linalg.LinAlgError:
            return None
        pull = slope + hessian @ step
        now_low, now_high = (
            np.where(free, step < lowest, low & (pull > 0)),
            np.where(free, step > highest, high & (pull < 0)),
        )
        if (now_low == low).all() and (now_high == high).all():
            return scale * step if bounds.hold(weights * (1 + scale * step)) else None
        low, high = now_low, now_high
    return None
