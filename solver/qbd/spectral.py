"""Spectral expansion of a single-server queue whose phase process is reversible.

In coordinates that make the phase generator symmetric, write it as -F F', with F one column short
of square. With arrival matrix B and diagonal service matrix C, the roots z and vectors psi solve

    (B - z C - z / (1 - z) F F') psi = 0,

and level j holds the sum over roots inside the unit circle of x (1 - z) z^j psi, where the
amounts x make all levels add up to the phases' stationary vector (Thomas 1997, chapter 3).

With P = B + C + F F' / 2 = L L' and X = L^-1 F / sqrt(2), the numbers (z - 1) / (z + 1) are the
eigenvalues of the symmetric matrix [[L^-1 (B - C) L^-T, -X], [-X', 0]]. They lie in [-1, 1] however
far apart the rates are, and repeated roots need no special care.
"""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.algebra import EPSILON, lower_inverse, solve, symmetric_eigen

# Of 1 - z. It must accept complex numbers, which is how it is differentiated.
RootFunction = Callable[[NDArray[Any]], NDArray[Any]]

# An eigenvalue nearer to 0 than this has under two true digits.
SMALLEST_RESOLVED = 1e-14
# Roots nearer than this, relatively, share a derivative. It is about the cube root of EPSILON.
_CLOSE = 1e-5


class Spectrum:
    """The queue must be stable: an overloaded one gives plausible nonsense."""

    def __init__(self, factor: Floats, arrivals: Floats, service: Floats, stationary: Floats) -> None:
        """Shapes: `factor` (n, n - 1), `arrivals` (n, n), `service` and `stationary` (n,)."""
        size = len(service)
        self._values, self._vectors, self._cancellation = eigenpairs(factor, arrivals, service)
        if not self._values[size - 1] < -SMALLEST_RESOLVED:
            raise beyond_precision()
        self._inner = self._vectors[:, :size]
        self._amounts = solve(self._inner, stationary)
        self.gaps: Floats = _gap(self._values[:size])
        """1 - z for each root inside the unit circle."""

    def masses(self, reward: Floats) -> Floats:
        """Each root's part of the stationary mean of `reward`, a vector over phases."""
        return self._amounts * (reward @ self._inner)

    def rounding(self, masses: Floats) -> float:
        """The relative error of the mean level that `masses` describe, if each root is off by one digit."""
        parts = masses / self.gaps
        total = abs(float(parts.sum()))
        spread = float(np.abs(parts / self.gaps).sum()) / total if total else 1.0
        return EPSILON * max(spread, self._cancellation)

    def weighted_phases(self, function: RootFunction) -> Floats:
        """The vector whose product with a reward is `masses(reward) @ function(gaps)`."""
        return self._inner @ (self._amounts * function(self.gaps))

    def gradient(self, terms: Sequence[tuple[Floats, RootFunction]]) -> Floats:
        """The derivative by `arrivals` of the sum of `masses(reward) @ function(gaps)`, rewards fixed."""
        return self._vectors @ self._coupling(terms) @ self._inner.T

    def motion_gradient(self, terms: Sequence[tuple[Floats, RootFunction]]) -> Floats:
        """The same by the generator -F F', which acts on a root as `arrivals` times z / (1 - z)."""
        return self._vectors @ (self._coupling(terms) * (1 / self.gaps - 1)) @ self._inner.T

    def _coupling(self, terms: Sequence[tuple[Floats, RootFunction]]) -> Floats:
        """The derivative by each root's part in the residual of each inner root's equation.

        This is first-order perturbation of the eigenvectors. Between two inner roots it comes down
        to a divided difference of the function, so it stays finite where roots coincide.
        """
        size = len(self.gaps)
        inner, outer = self._values[:size], self._values[size:]
        apart = inner[:, None] - inner
        close = np.abs(apart) <= -_CLOSE * inner
        apart[close] = 1.0
        coupling, by_amount = np.zeros((2 * size - 1, size)), np.zeros(size)
        for reward, function in terms:
            along = reward @ self._vectors
            values = function(self.gaps)
            slopes = function(_gap(inner * (1 + 1e-20j))).imag / (1e-20 * inner)
            divided = np.where(close, (slopes[:, None] + slopes) / 2, (values[:, None] - values) / apart)
            coupling[:size] += along[:size, None] * divided
            coupling[size:] += np.outer(along[size:], values)
            by_amount += values * along[:size]
        coupling[size:] -= (solve(self._inner.T, by_amount) @ self._vectors[:, size:])[:, None]
        coupling[size:] /= inner - outer[:, None]
        coupling *= self._amounts * (1 - inner)
        return coupling


def _gap(values: NDArray[Any]) -> NDArray[Any]:
    return -2 * values / (1 - values)


def eigenpairs(factor: Floats, arrivals: Floats, service: Floats) -> tuple[Floats, Floats, float]:
    """Every (z - 1) / (z + 1) in rising order, each psi as a column, and the worst cancellation in finding L.

    `factor` may also be square, as when the queue is flushed.
    """
    size, order = len(service), sum(factor.shape)
    pivot = factor @ factor.T / 2 + arrivals + np.diag(service)
    try:
        lower = np.linalg.cholesky(pivot).astype(float, copy=False)
        cancellation = float((pivot.diagonal() / lower.diagonal() ** 2).max())
        whiten = lower_inverse(lower)
        del pivot, lower
        matrix = np.zeros((order, order), order="F")
        matrix[:size, :size] = whiten @ (arrivals - np.diag(service)) @ whiten.T
        matrix[size:, :size] = (whiten @ factor).T / -np.sqrt(2)
        values, vectors = symmetric_eigen(matrix)
    except np.linalg.LinAlgError as error:
        raise beyond_precision() from error
    return values, whiten.T @ vectors[:size], cancellation
