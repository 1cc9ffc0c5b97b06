"""The levels that are solved one at a time, from the last explicit one down to 0.

The unknowns are x(n), the probability of level n or higher by phase, and the equations say that the
flows across the cut below each level balance. Unlike the probabilities themselves, x is fixed at both
ends and bounded, so overload cannot overflow it, and a reset is no more than a local leak.

Elimination from the top gives the flow down across cut n as x(n) outflow(n). It equals the flow up,
(x(n-1) - x(n)) up, so x(n) = x(n-1) up holding(n), where holding(n) inverts up + outflow(n).
"""

from itertools import accumulate

import numpy as np

from solver.arrays import Floats
from solver.qbd.algebra import inverse, stationary_vector
from solver.qbd.chain import Drop, LevelChain
from solver.qbd.tail import Tail


class _Window:
    """The drop's rates times the product of the last `drop.size` ratios, in three products a level."""

    def __init__(self, drop: Drop, ratio: Floats) -> None:
        self._drop, self._recent = drop, [ratio] * drop.size
        self._restart()

    def _restart(self) -> None:
        products = accumulate(reversed(self._recent), np.matmul)
        self._older = [self._drop.rates, *(product @ self._drop.rates for product in products)]
        self._newer, self._recent = np.eye(len(self._drop.rates)), []

    def push(self, ratio: Floats) -> None:
        self._recent.append(ratio)
        self._newer = ratio @ self._newer
        if len(self._recent) == self._drop.size:
            self._restart()

    def crossing(self) -> Floats:
        """Times x(n), the flow of drops across cut n: those from below level n + size."""
        return self._drop.rates - self._newer @ self._older[self._drop.size - len(self._recent)]


class BoundaryLevels:
    def __init__(self, chain: LevelChain, tail: Tail) -> None:
        self._chain, self._tail, self.last = chain, tail, chain.last_explicit
        self._holding: dict[int, Floats] = {}
        self._up: dict[int, Floats] = {}
        hazards, generator = self._eliminate()
        rows = [stationary_vector(generator) if chain.phases is None else chain.phases]
        for level in range(self.last):
            rows.append(rows[-1] @ self._up[level] @ self._holding[level + 1])
        self.at_least = np.array(rows)
        """Levels 0 to `last`."""
        self.probabilities = np.array([rows[level] @ hazards[level] for level in range(self.last)])
        """Levels 0 to `last - 1`."""

    def _eliminate(self) -> tuple[dict[int, Floats], Floats]:
        """What turns each x(n) into the probability of level n, and the phases' mean generator."""
        chain, flux, hazards = self._chain, self._tail.flux, {}
        generator = chain.level(self.last).generator
        window = _Window(chain.drop, self._tail.ratio) if chain.drop else None
        for level in reversed(range(self.last)):
            moves = chain.level(level)
            outflow = chain.leak(level + 1, generator) + flux
            if window:
                outflow += window.crossing()
            holding = inverse(moves.up + outflow)
            self._up[level], self._holding[level + 1] = moves.up, holding
            hazards[level] = outflow @ holding
            flux = hazards[level] @ moves.down
            if window:
                window.push(self._ratio(level))
            if moves.generator is not generator:
                generator = hazards[level] @ moves.generator + self._ratio(level) @ generator
        return hazards, generator

    def _ratio(self, level: int) -> Floats:
        """Turns x(level) into x(level + 1)."""
        return self._up[level] @ self._holding[level + 1] if level < self.last else self._tail.ratio

    def adjoint(self, weights: Floats) -> Floats:
        """Row n is what a unit of extra flow up across cut n adds to the sum of x(n) weights[n].

        `weights` may run past `last` by the drop's size. The generator must be the same at all levels.
        """
        carried = weights.copy()
        for level in reversed(range(1, len(weights) - 1)):
            if level < self.last:
                carried[level] += self._up[level] @ (self._holding[level + 1] @ carried[level + 1])
            else:
                carried[level] += self._tail.ratio @ carried[level + 1]
        values = np.zeros((self.last + 1, weights.shape[1]))
        if self._chain.drop:
            self._substitute_with_drop(self._chain.drop, carried, values)
        else:
            for level in range(1, self.last + 1):
                values[level] = self._substitute(level, carried[level], values)
        return values

    def _substitute(self, level: int, carried: Floats, values: Floats) -> Floats:
        return self._holding[level] @ (carried + self._chain.level(level - 1).down @ values[level - 1])

    def _substitute_with_drop(self, drop: Drop, carried: Floats, values: Floats) -> None:
        """Each level also feels the drops that pass it, which start in its own block or in the next."""
        identity = np.eye(values.shape[1])
        for first in range(1, self.last + 1, drop.size):
            to_next_block, from_this_block = [identity], [np.zeros(len(identity))]
            for level in reversed(range(first, first + drop.size)):
                ratio = self._ratio(level)
                to_next_block.append(ratio @ to_next_block[-1])
                landing = values[max(level - drop.size, 0)]
                from_this_block.append(drop.rates @ landing + ratio @ from_this_block[-1])
            into_next_block, from_next_block = identity, np.zeros(len(identity))
            for level in range(first, min(first + drop.size, self.last + 1)):
                passing = from_this_block.pop() + to_next_block.pop() @ from_next_block
                values[level] = self._substitute(level, carried[level] + passing, values)
                from_next_block += into_next_block @ (drop.rates @ values[level])
                into_next_block = into_next_block @ self._ratio(level + drop.size)
