"""Small dense operations that the level solvers share."""

from typing import Any

import numpy as np
import scipy
from numpy.typing import NDArray

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.precision import beyond_precision

# NumPy's stubs lose track of products of real and complex arrays.
Complexes = NDArray[Any]
EPSILON = float(np.finfo(float).eps)

# From these sizes on SciPy's routines are the quicker. Below them, a small question need not load it.
_LARGE_TRIANGLE, _LARGE_EIGENPROBLEM = 40, 150


def solve(matrix: Floats, wanted: Floats) -> Floats:
    """Like `np.linalg.solve`, but a singular matrix is refused as `Unsupported`."""
    try:
        return np.linalg.solve(matrix, wanted).astype(float, copy=False)
    except np.linalg.LinAlgError as error:
        raise beyond_precision() from error


def symmetric_eigen(lower: Floats) -> tuple[Floats, Floats]:
    """Rising eigenvalues and their vectors, from a lower triangle which may be overwritten."""
    if len(lower) < _LARGE_EIGENPROBLEM:
        return np.linalg.eigh(lower)
    return scipy.linalg.eigh(lower, overwrite_a=True, check_finite=False, driver="evd")


def lower_inverse(lower: Floats) -> Floats:
    """The inverse of a lower triangle, which may be overwritten."""
    if len(lower) < _LARGE_TRIANGLE:
        return np.linalg.inv(lower.T).T.astype(float, copy=False)  # An upper triangle is never pivoted.
    return scipy.linalg.lapack.dtrtri(lower, lower=True, overwrite_c=True)[0]


def inverse(matrix: Floats) -> Floats:
    """Like `np.linalg.inv`, in two thirds of the time at the sizes that matter here."""
    factors, pivots, failed = scipy.linalg.lapack.dgetrf(matrix.T)
    if failed:
        raise beyond_precision()
    return scipy.linalg.lapack.dgetri(factors, pivots, lwork=64 * len(matrix), overwrite_lu=True)[0].T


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
