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
from scipy.linalg import LinAlgError, eigh, lapack, lu_factor, lu_solve

from solver.arrays import Floats
from solver.precision import beyond_precision

# Of 1 - z. It must accept complex numbers, which is how it is differentiated.
RootFunction = Callable[[NDArray[Any]], NDArray[Any]]

_EPSILON = float(np.finfo(float).eps)
_SMALLEST_RESOLVED = 1e-14


class Spectrum:
    """The queue must be stable: an overloaded one gives plausible nonsense."""

    def __init__(self, factor: Floats, arrivals: Floats, service: Floats, stationary: Floats) -> None:
        """Shapes: `factor` (n, n - 1), `arrivals` (n, n), `service` and `stationary` (n,)."""
        size = len(service)
        matrix, whiten, self._cancellation = _symmetric_form(factor, arrivals, service)
        try:
            self._values, vectors = eigh(matrix, overwrite_a=True, check_finite=False, driver="evd")
        except LinAlgError as error:
            raise beyond_precision() from error
        del matrix
        if not self._values[size - 1] < -_SMALLEST_RESOLVED:
            raise beyond_precision()
        self._vectors = whiten.T @ vectors[:size]
        self._inner = self._vectors[:, :size]
        self._factors = lu_factor(self._inner, check_finite=False)
        self._amounts = lu_solve(self._factors, stationary, check_finite=False)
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
        return _EPSILON * max(spread, self._cancellation)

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
        """The worth of each root's vector in the residual of each inner root's equation.

        This is first-order perturbation of the eigenvectors. Between two inner roots it comes down
        to a divided difference of the function, so it stays finite where roots coincide.
        """
        size = len(self.gaps)
        inner, outer = self._values[:size], self._values[size:]
        apart = inner[:, None] - inner
        close = np.abs(apart) <= -1e-5 * inner
        apart[close] = 1.0
        coupling = np.zeros((2 * size - 1, size))
        for reward, function in terms:
            along = reward @ self._vectors
            values = function(self.gaps)
            slopes = function(_gap(inner * (1 + 1e-20j))).imag / (1e-20 * inner)
            divided = np.where(close, (slopes[:, None] + slopes) / 2, (values[:, None] - values) / apart)
            coupling[:size] += along[:size, None] * divided
            dual = lu_solve(self._factors, values * along[:size], trans=1, check_finite=False)
            coupling[size:] += np.outer(along[size:], values) - (dual @ self._vectors[:, size:])[:, None]
        coupling[size:] /= inner - outer[:, None]
        coupling *= self._amounts * (1 - inner)
        return coupling


def _gap(values: NDArray[Any]) -> NDArray[Any]:
    return -2 * values / (1 - values)


def _symmetric_form(factor: Floats, arrivals: Floats, service: Floats) -> tuple[Floats, Floats, float]:
    """The lower triangle of the symmetric matrix, L^-1, and the worst cancellation in finding L."""
    size = len(service)
    pivot = factor @ factor.T / 2 + arrivals + np.diag(service)
    lower, failed = lapack.dpotrf(pivot, lower=True)
    if failed:
        raise beyond_precision()
    cancellation = float((pivot.diagonal() / lower.diagonal() ** 2).max())
    whiten, _ = lapack.dtrtri(lower, lower=True, overwrite_c=True)
    matrix = np.zeros((2 * size - 1, 2 * size - 1), order="F")
    matrix[:size, :size] = whiten @ (arrivals - np.diag(service)) @ whiten.T
    matrix[size:, :size] = (whiten @ factor).T / -np.sqrt(2)
    return matrix, whiten, cancellation
