"""A tail probability from the Laplace transform of its density, by a filtered Fourier series.

The series is that of the damped tail (Abate and Whitt, 1992). A smooth filter takes the place of
their Euler summation, so one set of transform values serves a whole octave of times. Terms are added
until two filters agree, which a nearly constant delay needs many of.
"""

import math
from collections.abc import Callable
from functools import lru_cache

import numpy as np

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.algebra import Complexes

# The period, in units of the octave's end, and the damping over it: later periods alias in at 1e-11,
# and rounding grows by at most exp(DAMPING / PERIOD).
PERIOD, DAMPING = 4.0, 25.0
# The first is enough for a smooth tail, and the last for the nearly constant delay of a million places.
FIRST_TERMS, MAX_TERMS = 192, 192 * 2**9
# Of the total. It leaves three digits at the most extreme percentile that is offered.
TOLERANCE = 1e-9


class TailInverter:
    """`transform` maps an array of points to values; `total` is its value at 0."""

    def __init__(self, transform: Callable[[Complexes], Complexes], total: float) -> None:
        self._transform, self._total = transform, total
        self._values: dict[int, Complexes] = {}

    def tail(self, time: float) -> float:
        return self._converge(time)[0]

    def rule(self, time: float) -> tuple[Complexes, Complexes]:
        """Points and weights: the tail is the real part of the weighted sum of the transform there."""
        _, points, weights = self._converge(time)
        return np.append(points, 0.0), np.append(-weights, weights.sum().real)

    def _converge(self, time: float) -> tuple[float, Complexes, Complexes]:
        octave, terms = math.frexp(time)[1], FIRST_TERMS
        while terms <= MAX_TERMS:
            points, weights, check = _series(time, terms)
            known = self._values.get(octave, np.zeros(0, dtype=complex))
            if len(known) < terms:
                known = np.append(known, self._total - self._transform(points[len(known) :]))
                self._values[octave] = known
            if abs((check @ known[:terms]).real) <= TOLERANCE * abs(self._total):
                return float((weights @ known[:terms]).real), points, weights
            terms *= 2
        raise beyond_precision()


@lru_cache(maxsize=8)
def _series(time: float, terms: int) -> tuple[Complexes, Complexes, Complexes]:
    """Points, weights, and their difference from those of a coarser filter. All a pool's nodes share them."""
    period = math.ldexp(PERIOD, math.frexp(time)[1])
    exponents = DAMPING + 2j * np.pi * np.arange(terms)
    weights = 2 * np.exp(exponents * (time / period)) / exponents
    weights[0] /= 2
    fine, coarse = _filters(terms)
    return exponents / period, weights * fine, weights * (fine - coarse)


@lru_cache(maxsize=16)
def _filters(terms: int) -> Floats:
    """Each falls from 1 to 0, within 1e-12: one over all the terms, and one over three quarters."""
    return np.array(
        [[math.erfc(10 * k / (terms * part) - 5) / 2 for k in range(terms)] for part in (1, 0.75)]
    )
