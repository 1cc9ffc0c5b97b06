"""Spectral expansion of a line whose lowest level is merged, with or without a top level K.

With x(n) the probability of level n or higher, as a column over phases, the flows across each cut balance if

    B (x(n-1) - x(n)) - C (x(n) - x(n+1)) = F F' x(n),

in the symbols of `solver.qbd.spectral`. F F' may include a rate of flushing. So x(n) is a sum over roots of
y psi z^n, scaled by 1 / (1 + z^(K+1)) so that nothing overflows. The amounts y follow from both ends:

    x(0) - x(1) = beta (pi - x(1)),    x(K + 1) = 0,

where pi is the phases' stationary vector and beta is `Blocking.matrix`. With no top, only roots inside the
unit circle take part. With a top and no flushing, the constant pi is one more solution.
"""

from collections.abc import Sequence

import numpy as np

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.algebra import EPSILON, Complexes, solve
from solver.qbd.spectral import SMALLEST_RESOLVED, eigenpairs

# Functions of a root are differenced over this share of the distance on which they change. It is about the
# cube root of EPSILON, which balances rounding against truncation.
_STEP = 1e-5
# Below this the series of the Langevin function is good to 1e-14, and its formula loses three digits.
_SERIES_BELOW = 0.03


class Roots:
    """Each result has three rows: its values at the roots, then just above and just below them."""

    def __init__(self, values: Floats, places: int | None) -> None:
        """`values` are (z - 1) / (z + 1)."""
        self.values, self._places = values, places
        self.scales = np.maximum(np.abs(values), 1 / places if places else 0.0)
        self._steps = _STEP * self.scales
        middle = np.clip(values, 2 * _STEP - 1, 1 - 2 * _STEP)
        shifted = np.array(
            [np.clip(values, EPSILON - 1, 1 - EPSILON), middle + self._steps, middle - self._steps]
        )
        self.gaps: Floats = -2 * shifted / (1 - shifted)
        """1 - z."""
        self._logs = 2 * np.arctanh(shifted)
        self.first = self.at(1)
        self.last = self.at(places) if places else np.zeros_like(shifted)

    def slopes(self, results: Floats) -> Floats:
        """Derivatives by `values`."""
        return (results[..., 1, :] - results[..., 2, :]) / (2 * self._steps)

    def at(self, level: int) -> Floats:
        """z^level, scaled."""
        if self._places is None:
            return np.exp(level * self._logs)
        return np.exp(-np.logaddexp(-level * self._logs, (self._places + 1 - level) * self._logs))

    def below_top(self, log_factor: float = 0.0) -> tuple[Floats, Floats]:
        """The sum of `at(n) factor^n` from n = 1 to below the top, and the mean of n under those weights."""
        logs, first = self._logs + log_factor, self.first * np.exp(log_factor)
        if self._places is None:
            mean = -1 / np.expm1(logs)
            return first * mean, mean
        count, size = self._places - 1, np.maximum(np.abs(logs), 1e-100)
        largest = np.maximum(first, self.at(count) * np.exp(count * log_factor))
        mean = (count + 1 + count * _langevin(count * logs / 2) - _langevin(logs / 2)) / 2
        return largest * np.expm1(-count * size) / np.expm1(-size), mean

    def discounted(self, discounts: Complexes, rows: slice) -> Complexes:
        """(rows, roots, discounts): what the line does to the transform of an arrival's wait.

        That is 1 for every arrival, less those that find no free server, plus the transform for those of them
        that join. Discounts are over the line's speed, so each job ahead is a factor u = 1 / (1 + discount).
        """
        gaps, first, last = (each[rows, :, None] for each in (self.gaps, self.first, self.last))
        ends = (gaps * first).astype(complex)
        if self._places:
            ends = ends - (gaps * last) * np.exp((1 - self._places) * np.log1p(discounts))
        return ends / (gaps + discounts) - first


def _langevin(values: Floats) -> Floats:
    """coth(x) - 1 / x."""
    small, squares = np.abs(values) < _SERIES_BELOW, values**2
    safe = np.where(small, 1.0, values)
    return np.where(
        small, values * (1 / 3 - squares * (1 / 45 - squares * 2 / 945)), 1 / np.tanh(safe) - 1 / safe
    )


class Line:
    """With neither a top nor flushing it must be stable."""

    def __init__(
        self,
        factor: Floats,
        arrivals: Floats,
        service: Floats,
        stationary: Floats,
        blocking: Floats,
        places: int | None,
    ) -> None:
        size = len(stationary)
        self._values, self._vectors, self._cancellation = eigenpairs(factor, arrivals, service)
        self._stationary, self._blocking, self._places = stationary, blocking, places
        self._count = len(self._values) if places else size
        values, self._used = self._values[: self._count], self._vectors[:, : self._count]
        if places is None and not values[-1] < -SMALLEST_RESOLVED:
            raise beyond_precision()
        if places and factor.shape[1] < size:
            values, self._used = np.append(values, 0.0), np.column_stack([self._used, stationary])
        self.roots = roots = Roots(values, places)
        self._ends = [roots.gaps * roots.at(0), roots.first, *([roots.at(places + 1)] if places else [])]
        self._system = self._used * self._ends[0][0] + blocking @ self._used * self._ends[1][0]
        wanted = blocking @ stationary
        if places:
            self._system = np.vstack([self._system, self._used * self._ends[2][0]])
            wanted = np.append(wanted, np.zeros(size))
        self._amounts = solve(self._system, wanted)

    def masses(self, reward: Floats) -> Floats:
        """Times `roots.at(n)`, each root's part of `reward @ x(n)`."""
        return self._amounts * (reward @ self._used)

    def phases(self, function: Floats) -> Floats:
        """The vector whose product with a reward is `masses(reward) @ function[0]`."""
        return self._used @ (self._amounts * function[0])

    def rounding(self, parts: Floats, total: float) -> float:
        """The relative error of a total with these parts by root, if each root is off by one digit.

        Near zero drift two solutions all but coincide. Their amounts then cancel, and in a gradient twice
        over.
        """
        spread = float(np.abs(parts) @ (1 / self.roots.scales)) / total if total else 1.0
        cancelling = float(np.abs(self._used * self._amounts).max()) ** 2 if self._places else 0.0
        return EPSILON * max(spread, cancelling, self._cancellation)

    def gradient(self, terms: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """Derivatives of the sum of `masses(reward) @ function[0]` by `arrivals` and by `blocking`."""
        coupling, lowest = self._coupling(terms)
        merged = self._stationary - self.phases(self.roots.first)
        return self._vectors @ coupling @ self._vectors[:, : self._count].T, np.outer(lowest, merged)

    def motion_gradient(self, terms: Sequence[tuple[Floats, Floats]]) -> Floats:
        """The same by the generator -F F', which acts on a root as `arrivals` times z / (1 - z)."""
        coupling = self._coupling(terms)[0] * (1 / self.roots.gaps[0, : self._count] - 1)
        return self._vectors @ coupling @ self._vectors[:, : self._count].T

    def _coupling(self, terms: Sequence[tuple[Floats, Floats]]) -> tuple[Floats, Floats]:
        """The derivative by each root's part in each root's residual, and the multipliers of the lower end.

        The ends' equations are added with multipliers that make the sum stationary in the amounts. What is
        left is first-order perturbation of the eigenvectors: a divided difference between each pair of roots.
        """
        size, count, roots = len(self._stationary), self._count, self.roots
        by_amount = sum((reward @ self._used) * function[0] for reward, function in terms)
        multipliers = solve(self._system.T, np.asarray(by_amount))
        lowest = multipliers[:size]
        of_ends = [-lowest, -lowest @ self._blocking, *([-multipliers[size:]] if self._places else [])]
        along = np.array([*(reward for reward, _ in terms), *of_ends]) @ self._vectors
        functions = np.array([*(function for _, function in terms), *self._ends])

        coupling = along.T @ functions[:, 0, :count]
        slopes = along[:, :count].T @ roots.slopes(functions)[:, :count]
        values = self._values[:count]
        apart = values - self._values[:, None]
        close = np.abs(apart[:count]) <= _STEP * roots.scales[:count]
        apart[:count][close] = 1.0
        coupling[:count] -= coupling.diagonal().copy()[:, None]
        coupling /= apart
        np.copyto(coupling[:count], (slopes + slopes.diagonal()[:, None]) / 2, where=close)
        coupling *= self._amounts[:count] * (1 - values)
        return coupling, lowest
