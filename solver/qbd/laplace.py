"""A tail probability from the Laplace transform of its density, by a filtered Fourier series.

The series is that of the damped tail (Abate and Whitt, 1992). A smooth filter takes the place of
their Euler summation, so one set of transform values serves a whole octave of times. Terms are added
until two filters agree, which a nearly constant delay needs many of.
"""

import math
from collections.abc import Callable

import numpy as np
from scipy.special import erfc

from solver.precision import beyond_precision
from solver.qbd.algebra import Complexes

# The period, in units of the octave's end, and the damping over it: later periods alias in at 1e-11,
# and rounding grows by at most exp(DAMPING / PERIOD).
PERIOD, DAMPING = 4.0, 25.0
FIRST_TERMS, MAX_TERMS = 192, 192 * 2**9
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
        octave = math.frexp(time)[1]
        period, terms = math.ldexp(PERIOD, octave), FIRST_TERMS
        while terms <= MAX_TERMS:
            exponents = DAMPING + 2j * np.pi * np.arange(terms)
            points = exponents / period
            known = self._values.get(octave, np.zeros(0, dtype=complex))
            if len(known) < terms:
                known = self._values[octave] = np.append(known, self._transform(points[len(known) :]))
            weights = 2 * np.exp(exponents * (time / period)) / exponents
            weights[0] /= 2
            series = (weights * (self._total - known[:terms])).real
            fine, coarse = (erfc(10 * np.arange(terms) / (terms * part) - 5) / 2 for part in (1, 0.75))
            if abs(series @ (fine - coarse)) <= TOLERANCE * abs(self._total):
                return float(series @ fine), points, weights * fine
            terms *= 2
        raise beyond_precision()
