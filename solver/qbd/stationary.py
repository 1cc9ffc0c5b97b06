"""The long-run distribution of a `LevelChain`, and its derivative by the rates `up`.

The unknowns are the probabilities of each level or higher, by phase, and the flows across each cut balance.
`BoundaryLevels` eliminates the levels that differ from each other, and a `Tail` solves those that repeat.
"""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.boundary_levels import BoundaryLevels
from solver.qbd.chain import LevelChain
from solver.qbd.cyclic_reduction import CyclicReduction
from solver.qbd.matrix_geometric import MatrixGeometric
from solver.qbd.tail import Tail, TailSlopes


@dataclass
class LinearFigure:
    """A figure that is linear in the distribution, by its coefficients on each phase."""

    at_least: Floats
    """A row for each of `Stationary.explicit`."""
    beyond: Floats
    """On `Stationary.excess(last)`."""
    top: Floats
    inner: Floats | None = None
    """Its slopes by the tail's own workings, if it counts jobs by their fate there."""


class Stationary:
    """Solves the chain, which must be stable: the caller checks that, as only it can say why not.

    Every result has a last axis over phases. Rounding can leave a tiny entry a little below 0.
    """

    def __init__(self, chain: LevelChain) -> None:
        self.chain, self.last = chain, chain.last_explicit
        self.tail: Tail
        if chain.drop and chain.top is None:
            self.tail = MatrixGeometric(chain, chain.drop)
        else:
            self.tail = CyclicReduction(chain, chain.level(self.last).down)
        self._boundary = BoundaryLevels(chain, self.tail)
        self._start = self._boundary.at_least[-1]
        self.explicit = self.at_least(self.last + 1 + (chain.drop.size if chain.drop else 0))
        """`at_least` up to level `last`, and on as far as drops come from."""
        if not np.isfinite(self.excess(0)).all():
            raise beyond_precision()

    @property
    def phases(self) -> Floats:
        """The distribution of the phase."""
        return self.explicit[0]

    @property
    def top(self) -> Floats:
        """The probability of the top level; 0 if there is none."""
        return self._start @ self.tail.top

    def excess(self, level: int) -> Floats:
        """The mean of max(n - level, 0), so `excess(0).sum()` is the mean level. Up to `repeats_from`."""
        return self._boundary.at_least[level + 1 :].sum(axis=0) + self._start @ self.tail.beyond

    def at_least(self, count: int) -> Floats:
        """Row n is the probability of level n or higher, for n below `count`."""
        if count <= self.last + 1:
            return self._boundary.at_least[:count]
        return np.vstack([self._boundary.at_least[:-1], self.tail.at_least(self._start, count - self.last)])

    def probabilities(self, count: int) -> Floats:
        """Row n is the probability of level n, for n below `count`; 0 above the top."""
        if count <= self.last:
            return self._boundary.probabilities[:count]
        higher = self.tail.at_least(self._start, count - self.last + 1)
        return np.vstack([self._boundary.probabilities, higher[:-1] - higher[1:]])

    def new_figure(self) -> LinearFigure:
        return LinearFigure(
            np.zeros_like(self.explicit), np.zeros_like(self._start), np.zeros_like(self._start)
        )

    def value(self, figure: LinearFigure) -> float:
        explicit = np.vdot(self.explicit, figure.at_least)
        return float(explicit + self.excess(self.last) @ figure.beyond + self.top @ figure.top)

    def up_slopes(self, figure: LinearFigure) -> tuple[Floats, Floats]:
        """The figure's derivatives by each entry of `up` at level 0, and at all other levels alike.

        The levels must share one generator, which is held fixed.
        """
        weights, last = figure.at_least.copy(), self.last
        weights[last] += self.tail.beyond @ figure.beyond + self.tail.top @ figure.top
        values = self._boundary.adjoint(weights)
        # The derivative by each level above `last`, directly and through the drops that start there.
        above = weights[last + 1 :]
        if drop := self.chain.drop:
            above += values[np.maximum(np.arange(1 - drop.size, 1) + last, 0)] @ drop.rates.T
            for row in reversed(range(drop.size - 1)):
                above[row] += self.tail.ratio @ above[row + 1]
        slopes = TailSlopes(
            flux=-np.outer(self._start, values[last]),
            beyond=np.outer(self._start, figure.beyond),
            top=np.outer(self._start, figure.top),
            ratio=self.explicit[last:-1].T @ above,
            inner=figure.inner,
        )
        lowest, higher = self._boundary.probabilities[0], self._boundary.probabilities[1:]
        return np.outer(lowest, values[1]), higher.T @ values[2:] + self.tail.up_slope(slopes)
