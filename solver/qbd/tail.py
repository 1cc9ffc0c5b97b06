"""What the solvers ask of the repeating levels, from the last explicit level up.

Throughout, `at_least[n]` is the probability of level n or higher, by phase, and `start` is its value
at the last explicit level. A name ending in `_slope` is the derivative of some scalar by that thing.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Protocol

from solver.arrays import Floats
from solver.qbd.algebra import Complexes
from solver.qbd.chain import Drop


@dataclass(frozen=True)
class Waiting:
    """How a tagged job moves through the repeating levels, discounted at each of several rates."""

    entry: Floats
    """(chain's phases, job's phases): the rates at which jobs join."""
    leak: Complexes
    """(discounts, job's phases, job's phases): the discount and the rate of loss, less the generator."""
    advance: Floats
    drop: Drop | None
    below: Complexes
    """(levels, discounts, job's phases): the job's value at each level it can land on below the tail."""


@dataclass(frozen=True)
class TailValue:
    """The value of all jobs that join in the tail."""

    by_level: Complexes
    """(discounts, levels, phases): its coefficients on `at_least`, from the last explicit level up."""
    slopes: Callable[[Floats, Complexes], tuple[Floats, Floats]]
    """Given those rows of `at_least` and a weight for each discount: the slopes of the weighted real
    part by `entry`, and by the tail's own workings (for `TailSlopes.inner`)."""


@dataclass(frozen=True)
class TailSlopes:
    flux: Floats
    beyond: Floats
    top: Floats
    ratio: Floats
    inner: Floats | None


class Tail(Protocol):
    """Each matrix is to be multiplied by `start`."""

    flux: Floats
    """Gives the flow from the last explicit level by `down`."""
    beyond: Floats
    """Gives the sum of `at_least` over all higher levels."""
    top: Floats
    """Gives the probability of the top level."""
    ratio: Floats
    """Gives `at_least` one level higher. Only a chain with a drop uses it."""

    def at_least(self, start: Floats, count: int) -> Floats:
        """`count` rows, the first being `start`."""

    def value(self, waiting: Waiting) -> TailValue: ...

    def up_slope(self, slopes: TailSlopes) -> Floats:
        """The derivative by the rates `up`, through the tail."""
