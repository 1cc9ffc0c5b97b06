"""A step from a quadratic model of simulated figures.

A figure f is measured at a centre and one radius to either side along each direction i. In radii,

    f(x) = f(0) + sum_i (g_i x_i + h_i x_i^2 / 2),
    g_i = (f(+i) - f(-i)) / 2,   h_i = f(+i) + f(-i) - 2 f(0).

The step minimises the merit of these models within a box: a response surface in a trust region (Conn,
Scheinberg and Vicente, Introduction to Derivative-Free Optimization, chapter 10).
"""

from dataclasses import dataclass

import numpy as np
import scipy

from optimise.simulated.ranking import PENALTY
from solver.arrays import Floats

# A rise in a logarithm beyond this, as in an overload, says only that the radius is too long.
_STEEPEST = 1.0
# How many radii the model is trusted for.
_REACH = 1.5
# Keeps a direction with neither slope nor bend from drifting.
_LEAST_BEND = 1e-3
# The surge and the outages are steeper than the objective, and need not be modelled as finely.
_COARSER_FOR_EXCESSES = 5


@dataclass(frozen=True)
class Model:
    """Arrays are figures by directions. The first figure is the cost, and the rest are excesses."""

    centre: Floats
    slopes: Floats
    bends: Floats

    @classmethod
    def through(cls, figures: Floats) -> "Model":
        """`figures` has a row for the centre, then one for each step up, then one for each step down."""
        above, below = np.split(np.clip(figures[1:] - figures[0], -_STEEPEST, _STEEPEST).T, 2, axis=1)
        slopes, bends = (above - below) / 2, above + below
        can_bind = figures[0] + _REACH * (np.abs(slopes) + np.abs(bends)).sum(axis=1) > 0
        can_bind[0] = True
        return cls(figures[0, can_bind], slopes[can_bind], bends[can_bind])

    def step(self) -> Floats:
        """In radii. The last unknown is the largest excess."""
        bends, count = np.maximum(self.bends, 0.0), self.slopes.shape[1]
        bends[0] += _LEAST_BEND

        def values(x: Floats) -> Floats:
            return self.centre + self.slopes @ x[:-1] + bends @ x[:-1] ** 2 / 2

        def gradients(x: Floats) -> Floats:
            return self.slopes + bends * x[:-1]

        if len(self.centre) == 1:
            return np.clip(-self.slopes[0] / bends[0], -_REACH, _REACH)
        result = scipy.optimize.minimize(  # type: ignore[call-overload]  # The stubs want typed dictionaries.
            lambda x: values(x)[0] - self.centre[0] + PENALTY * x[-1],
            np.append(np.zeros(count), max(self.centre[1:].max(), 0.0)),
            jac=lambda x: np.append(gradients(x)[0], PENALTY),
            method="SLSQP",
            bounds=[(-_REACH, _REACH)] * count + [(0.0, None)],
            constraints={
                "type": "ineq",
                "fun": lambda x: x[-1] - values(x)[1:],
                "jac": lambda x: np.c_[-gradients(x)[1:], np.ones(len(self.centre) - 1)],
            },
        )
        return np.nan_to_num(np.array(result.x[:-1]))

    def rescaling(self, bend: float) -> Floats:
        """The factor on each radius that would bring the cost's second difference to `bend`."""
        steepest = np.maximum(self.bends[0], self.bends[1:].max(axis=0, initial=0.0) / _COARSER_FOR_EXCESSES)
        return np.clip(np.sqrt(bend / np.maximum(steepest, 1e-12)), 0.25, 2.0)
