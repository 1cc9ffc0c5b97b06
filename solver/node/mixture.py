"""A queue whose arrival rate moves among a few levels, so slowly that it is always in its steady state.

Each long-run figure is then the sum over levels of the share of time at the level times the steady figure
there: the pointwise stationary approximation. The figures are rates and numbers of jobs, so response times
come out weighted by jobs.
"""

from collections.abc import Callable
from dataclasses import astuple, dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows, NodeQueue


@dataclass(frozen=True)
class Mixture:
    factors: tuple[float, ...]
    """Each level's arrival rate over the mean rate, in rising order and above 0."""
    shares: tuple[float, ...]
    """Of the time. For the rest of it no job arrives."""


class MixedQueue:
    def __init__(
        self, mixture: Mixture, environment: Environment, solve: Callable[[Environment], NodeQueue]
    ) -> None:
        self._factors, self._shares = np.array(mixture.factors), np.array(mixture.shares)
        self.levels = [solve(environment.scaled(factor)) for factor in mixture.factors]

    @cached_property
    def flows(self) -> Flows:
        return Flows(*(self._shares @ np.array([astuple(queue.flows) for queue in self.levels])).tolist())

    @property
    def rounding(self) -> float:
        errors = [queue.rounding * queue.flows.completing_jobs for queue in self.levels]
        return float(self._shares @ errors) / (self.flows.completing_jobs or 1.0)

    def late_rate(self, deadline: float) -> float:
        return float(self._shares @ [queue.late_rate(deadline) for queue in self.levels])

    def queue_lengths(self, count: int) -> Floats:
        lengths = self._shares @ np.array([queue.queue_lengths(count) for queue in self.levels])
        lengths[0] += max(1 - self._shares.sum(), 0.0)
        return lengths

    def gradient(self, blend: Blend) -> ArrivalGradient:
        gradients, weights = [queue.gradient(blend) for queue in self.levels], self._shares * self._factors
        return ArrivalGradient(
            np.tensordot(weights, [each.up for each in gradients], 1),
            np.tensordot(weights, [each.down for each in gradients], 1),
        )
