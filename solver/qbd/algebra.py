"""Small dense operations that the level solvers share."""

from typing import Any

import numpy as np
from numpy.typing import NDArray
from scipy.linalg import lapack

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.precision import beyond_precision

# NumPy's stubs lose track of products of real and complex arrays.
Complexes = NDArray[Any]


def inverse(matrix: Floats) -> Floats:
    """Like `np.linalg.inv`, in two thirds of the time at the sizes that matter here."""
    factors, pivots, failed = lapack.dgetrf(matrix.T)
    if failed:
        raise beyond_precision()
    return lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T


def sandwich_sum(left: Floats, middle: Floats, right: Floats, count: int) -> Floats:
    """The sum of `left^i middle right^(count - 1 - i)` over i below `count`, by doubling."""
    total, left_power, right_power = middle, left, right
    for bit in f"{count:b}"[1:]:
        total = left_power @ total + total @ right_power
        left_power, right_power = left_power @ left_power, right_power @ right_power
        if bit == "1":
            total = left_power @ middle + total @ right
            left_power, right_power = left_power @ left, right_power @ right
    return total


def stationary_vector(generator: Floats) -> Floats:
    """By Grassmann, Taksar and Heyman's elimination, which keeps the digits of small probabilities.

    The state with the largest outflow goes first, so transient states do no harm. There must be
    only one closed class.
    """
    rates = generator.astype(float)
    np.fill_diagonal(rates, 0.0)
    eliminated = []
    for _ in range(len(rates) - 1):
        outflow = rates.sum(axis=1)
        state = int(np.abs(outflow).argmax())
        if not outflow[state]:
            raise Unsupported("The states form several closed groups, so the long run depends on the start.")
        visits = rates[:, state] / outflow[state]
        rates += np.outer(visits, rates[state])
        rates[state] = rates[:, state] = 0.0
        np.fill_diagonal(rates, 0.0)
        eliminated.append((state, visits))
    vector = np.ones(len(rates))
    vector[[state for state, _ in eliminated]] = 0.0
    for state, visits in reversed(eliminated):
        vector[state] = vector @ visits
        vector /= np.abs(vector).max()
    return vector / vector.sum()
