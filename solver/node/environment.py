"""What one node sees of everything else, and what solving its queue there gives.

A method (exact, reduced, ...) describes the other nodes as an `Environment`; a queue solver crosses
that with the node's own outages and queue. Neither knows how the other works.
"""

from dataclasses import dataclass
from typing import Protocol

import numpy as np

from solver.arrays import Floats


@dataclass(frozen=True)
class Environment:
    """A Markov process that sets the node's arrival rate and is independent of the node.

    It is written in m orthonormal functions of its state, the first being the constant. So the
    first unit vector is both its stationary distribution and its vector of ones, and
    `arrivals_up[0, 0]` is a mean rate. Entries of either sign occur; these are not probabilities.
    """

    generator: Floats
    """(m, m), with first row and column 0. A reversible process gives (m,): its eigenvalues, all <= 0."""
    arrivals_up: Floats
    """(m, m), symmetric positive semidefinite: the arrival rate while the node is up."""
    arrivals_down: Floats
    """(r, r): the same while it is down, in the columns of `down_support`. r may be 0."""
    down_support: Floats | None = None
    """(m, r), or None for the identity."""

    @property
    def size(self) -> int:
        return len(self.generator)

    @property
    def is_reversible(self) -> bool:
        return self.generator.ndim == 1

    def scaled(self, factor: float) -> "Environment":
        """The same process with every arrival rate multiplied."""
        up, down = factor * self.arrivals_up, factor * self.arrivals_down
        return Environment(self.generator, up, down, self.down_support)

    def full_generator(self) -> Floats:
        return np.diag(self.generator) if self.is_reversible else self.generator

    def full_arrivals_down(self) -> Floats:
        if self.down_support is None:
            return self.arrivals_down
        return self.down_support @ self.arrivals_down @ self.down_support.T


@dataclass(frozen=True)
class Flows:
    """Long-run figures of one node. All but the first two are jobs per unit time."""

    mean_jobs: float
    completing_jobs: float
    """The mean number present that will complete: throughput times their mean response time."""
    throughput: float
    lost_to_limit: float = 0.0
    lost_to_failure: float = 0.0


@dataclass(frozen=True)
class Blend:
    """The quantity to differentiate: a sum of a node's figures with these coefficients."""

    completing_jobs: float = 0.0
    throughput: float = 0.0
    lost: float = 0.0
    """On `lost_to_limit + lost_to_failure`."""
    late: float = 0.0
    """On `late_rate(deadline)`."""
    deadline: float = 0.0


@dataclass(frozen=True)
class ArrivalGradient:
    """Derivatives by each entry of the environment's `arrivals_up` and `arrivals_down`."""

    up: Floats
    down: Floats


class NodeQueue(Protocol):
    """One node's queue, solved in an environment where it is stable."""

    @property
    def flows(self) -> Flows: ...

    @property
    def rounding(self) -> float:
        """An estimate of the relative error that floating point has left in `flows`."""

    def late_rate(self, deadline: float) -> float:
        """The rate of jobs that complete, but later than `deadline` after arriving."""

    def queue_lengths(self, count: int) -> Floats:
        """The probabilities of 0 to `count - 1` jobs present."""

    def gradient(self, blend: Blend) -> ArrivalGradient: ...
