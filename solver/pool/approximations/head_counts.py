"""Means over the other nodes' configurations, split by how many of those nodes are down.

Give each node the factor `up + down x`. In the product over the other nodes, the coefficient of x^j
sums the configurations with j down. Every term is positive, so rare counts keep their digits.
"""

from collections.abc import Iterator
from functools import reduce
from itertools import accumulate
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Floats, Indices
from solver.pool.groups import Groups
from solver.pool.share_integral import quadrature

Polynomials = NDArray[Any]

# Differentiating holds a polynomial for each node and point; points are taken in blocks of this size.
_BLOCK_ENTRIES = 10_000_000


class Products:
    """`up` and `down` are (groups, rows), and polynomials are (rows, `terms`)."""

    def __init__(self, counts: Indices, up: NDArray[Any], down: Floats, terms: int) -> None:
        self._up, self._down = up[:, :, None], down[:, :, None]
        self._groups = np.arange(len(counts))
        self._twins = np.repeat(self._groups, counts - 1)
        self._one = np.zeros((up.shape[1], terms), dtype=up.dtype)
        self._one[:, 0] = 1

    def _times(self, polynomials: Polynomials, group: int) -> Polynomials:
        result = polynomials * self._up[group]
        result[:, 1:] += polynomials[:, :-1] * self._down[group]
        return result

    def of_all(self) -> Polynomials:
        return reduce(self._times, [*self._twins, *self._groups], self._one)

    def of_others(self) -> Iterator[Polynomials]:
        """For each group in turn, the product without one of its nodes. Halving shares the work."""

        def descend(outside: Polynomials, factors: Indices, inside: Indices) -> Iterator[Polynomials]:
            product = reduce(self._times, factors, outside)
            if len(inside) == 1:
                yield product
            else:
                for half, other_half in _halves(inside):
                    yield from descend(product, other_half, half)

        return descend(self._one, self._twins, self._groups)

    def slopes(self, rows: Floats, terms: Floats) -> tuple[Floats, Floats, Floats]:
        """Of the sum over groups of `rows[group] @ product @ terms[group]`: by `rows`, `up` and `down`."""
        by_rows, by_up, by_down = np.zeros((3, *rows.shape))

        def descend(outside: Floats, factors: Indices, inside: Indices) -> Floats:
            products = list(accumulate(factors, self._times, initial=outside))
            product = products.pop()
            if len(inside) == 1:
                by_rows[inside[0]] = product @ terms[inside[0]]
                slope = np.outer(rows[inside[0]], terms[inside[0]])
            else:
                slope = np.add(*(descend(product, other_half, half) for half, other_half in _halves(inside)))
            for group in reversed(factors):
                before = products.pop()
                by_up[group] += np.einsum("rt,rt->r", slope, before)
                by_down[group] += np.einsum("rt,rt->r", slope[:, 1:], before[:, :-1])
                slope = self._times(slope[:, ::-1], group)[:, ::-1]
            return slope

        descend(self._one, self._twins, self._groups)
        return by_rows, by_up, by_down


def _halves(groups: Indices) -> list[tuple[Indices, Indices]]:
    first, second = groups[: len(groups) // 2], groups[len(groups) // 2 :]
    return [(first, second), (second, first)]


class SharesByCount:
    """A node's share while it is eligible, summed over the configurations with each number of others down.

    The share is the integral of `share_integral`, a row for each point. Standbys have rows of their own,
    in which they weigh 1 and an eligible node of any other weight takes everything.
    """

    def __init__(self, groups: Groups, weights: Floats, terms: int) -> None:
        self._counts, self._terms, self._steady = groups.counts, terms, ~groups.switching[:, None]
        self._up, self._down = groups.each("availability")[:, None], groups.each("unavailability")[:, None]
        positive = weights > 0
        shares = weights / (groups.counts @ weights)
        points, widths = quadrature(shares[positive].min(), 1.0, step=0.25)
        self._exponents = np.outer(shares, points)
        self._decay = np.exp(-self._exponents)
        self._own = self._decay * np.outer(shares, widths)
        self._weighted_rows = len(points)
        if not positive.all():
            points, widths = quadrature(1.0, float(groups.counts @ ~positive), step=0.25)
            standing_by = np.outer(~positive, np.exp(-points))
            self._decay = np.hstack([self._decay, standing_by])
            self._own = np.hstack([self._own, standing_by * widths])
        self.totals: Floats = np.zeros((len(groups), terms))
        for rows, products in self._blocks(self._decay.shape[1]):
            self.totals += [
                own @ each for own, each in zip(self._own[:, rows], products.of_others(), strict=True)
            ]

    def _blocks(self, count: int) -> Iterator[tuple[slice, Products]]:
        size = max(_BLOCK_ENTRIES // (int(self._counts.sum()) * self._terms), 1)
        for first in range(0, count, size):
            rows = slice(first, min(first + size, count))
            decay = self._decay[:, rows]
            down = self._down * np.where(self._steady, decay, 1.0)
            yield rows, Products(self._counts, self._up * decay, down, self._terms)

    def pull_back(self, cotangent: Floats) -> Floats:
        """Derivatives of `sum(cotangent * totals)` by each group's log weight."""
        result = np.zeros(len(self._counts))
        for rows, products in self._blocks(self._weighted_rows):
            own, exponents = self._own[:, rows], self._exponents[:, rows]
            by_own, by_up, by_down = products.slopes(own, cotangent)
            by_decay = by_up * self._up + by_down * self._down * self._steady
            result += (by_own * own * (1 - exponents) - by_decay * self._decay[:, rows] * exponents).sum(
                axis=1
            )
        return result
