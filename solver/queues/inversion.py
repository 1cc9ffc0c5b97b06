"""A response time's tail from its Laplace transform, by Euler summation (Abate and Whitt's method).

It stays in the right half-plane, so it copes with the kinks that a repair of constant length makes.
"""

import math
from collections.abc import Callable
from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.special import binom

from solver.qbd.spectral import beyond_precision

Transform = Callable[[NDArray[Any]], NDArray[Any]]

# Aliasing is exp(-_DAMPING) of the tail, and rounding grows by exp(_DAMPING / 2).
_DAMPING = 18.4
_AVERAGED = 12
_AVERAGE = binom(_AVERAGED, np.arange(_AVERAGED + 1)) / 2**_AVERAGED
_FEWEST_TERMS, _MOST_TERMS = 48, 3_072
_WANTED_ERROR = 1e-9


def invert_tail(transform: Transform, time: float) -> tuple[float, float]:
    """P(T > time) and an estimate of its absolute error, given `transform(x)` = E[exp(-x T)]."""
    terms = np.zeros(0)
    count = _FEWEST_TERMS
    while True:
        orders = np.arange(len(terms), count)
        points = (_DAMPING / 2 + 1j * np.pi * orders) / time
        with np.errstate(all="ignore"):
            values = ((1 - transform(points)) / points).real
        terms = np.append(terms, values * np.where(orders, (-1.0) ** orders, 0.5))
        sums = math.exp(_DAMPING / 2) / time * terms.cumsum()
        if not np.isfinite(sums[-1]):
            raise beyond_precision()
        estimates = np.convolve(sums, _AVERAGE, mode="valid")
        error = float(np.abs(estimates[len(estimates) // 2 :] - estimates[-1]).max())
        if error < _WANTED_ERROR or count >= _MOST_TERMS:
            return float(estimates[-1]), error
        count *= 2
