"""A load profile as arrays, and its division into blocks in which the traffic is taken as stationary.

With F(t) the integral of the factor, a block from a to b has the mean factor m = (F(b) - F(a)) / (b - a).
Its `burst` is the range of F(t) - m t over it. Times the arrival rate, that bounds the backlog which the
block's ups and downs can leave at a pool that can take m.
"""

from dataclasses import dataclass
from functools import cached_property
from typing import Self

import numpy as np

from solver.arrays import Floats, Indices
from solver.simulation.engine.compiled.layout import PERIOD
from solver.system import System


@dataclass(frozen=True)
class Blocks:
    edges: Indices
    """The first period of each block, and then the number of periods."""
    times: Floats
    """Of the edges."""
    factors: Floats
    bursts: Floats


@dataclass(frozen=True)
class Cycle:
    """Steady traffic is a cycle of one period."""

    factors: Floats
    times: Floats
    """At which each period starts, and then the cycle's length."""
    integrals: Floats
    """F at those times."""

    @classmethod
    def of(cls, system: System) -> Self:
        periods = [(period.duration, period.factor) for period in system.load_profile]
        durations, factors = np.array(periods or [(1.0, 1.0)], dtype=float).T
        return cls(
            factors, np.append(0.0, durations.cumsum()), np.append(0.0, np.cumsum(durations * factors))
        )

    @cached_property
    def is_steady(self) -> bool:
        return bool(np.ptp(self.factors) == 0)

    @property
    def length(self) -> float:
        return float(self.times[-1])

    @property
    def mean_factor(self) -> float:
        return float(self.integrals[-1] / self.times[-1])

    @cached_property
    def calmest(self) -> float:
        """A moment at which no pool that can take the mean has a backlog: where F(t) - m t is least."""
        return float(self.times[np.argmin((self.integrals - self.mean_factor * self.times)[:-1])])

    @cached_property
    def whole(self) -> Blocks:
        """The cycle as one block."""
        return self.blocks()

    def mean_between(self, starts: Floats, ends: Floats) -> Floats:
        """The mean factor over each stretch of time."""
        cycles, within = np.divmod(np.stack([starts, ends]), self.length)
        before, after = cycles * self.integrals[-1] + np.interp(within, self.times, self.integrals)
        return np.clip((after - before) / np.maximum(ends - starts, 1e-300), 0.0, self.factors.max())

    def periods(self, arrival_rate: float) -> np.ndarray:
        """For the compiled loop."""
        periods = np.zeros(len(self.times), PERIOD)
        periods["start"], periods["expected"] = self.times, arrival_rate * self.integrals
        periods["rate"][:-1] = arrival_rate * self.factors
        return periods

    def blocks(self, largest_burst: float = np.inf) -> Blocks:
        """Halves every block whose burst is too large, until none is."""
        edges = np.array([0, len(self.factors)])
        while True:
            sizes, firsts = np.diff(edges), edges[:-1]
            factors = np.diff(self.integrals[edges]) / np.maximum(np.diff(self.times[edges]), 1e-300)
            first = np.repeat(firsts, sizes)
            ahead = self.integrals[:-1] - self.integrals[first]
            ahead -= np.repeat(factors, sizes) * (self.times[:-1] - self.times[first])
            bursts = np.maximum.reduceat(ahead, firsts) - np.minimum.reduceat(ahead, firsts)
            if (bursts <= largest_burst).all():
                return Blocks(edges, self.times[edges], factors, bursts)
            edges = np.union1d(edges, (firsts + sizes // 2)[bursts > largest_burst])
