"""A plain node whose arrival rate depends only on whether it is up (Thomas 1997, equations 4.7 and 5.2).

With the service rate mu, the availability a, the arrival rates u while up and d while down, and their mean
lambda = a u + (1 - a) d, the mean number of jobs is

    L = (lambda + (1 - a) d (mu + d - u) / (failure_rate + repair_rate)) / (a mu - lambda).
"""

import sys
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows
from solver.node.spectral import SpectralQueue
from solver.system import Node


class ClosedFormQueue:
    """Means come from the formula, and distributions from the spectral solution of the same queue."""

    def __init__(self, node: Node, environment: Environment) -> None:
        self._node, self._environment = node, environment
        self._up_rate = float(environment.arrivals_up[0, 0])
        self._down_rate = float(environment.full_arrivals_down()[0, 0])
        admitted = node.availability * self._up_rate + node.unavailability * self._down_rate
        self._spare = node.capacity - admitted
        self._outage_time = (
            node.unavailability / (node.failure_rate + node.repair_rate) if node.fails else 0.0
        )
        self._surge = node.service_rate + self._down_rate - self._up_rate
        jobs = (admitted + self._outage_time * self._down_rate * self._surge) / self._spare
        self.flows = Flows(jobs, jobs, admitted)
        self.rounding = sys.float_info.epsilon * node.capacity / self._spare

    @cached_property
    def _spectral(self) -> SpectralQueue:
        return SpectralQueue(self._node, self._environment)

    def late_rate(self, deadline: float) -> float:
        return self._spectral.late_rate(deadline)

    def queue_lengths(self, count: int) -> Floats:
        return self._spectral.queue_lengths(count)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        if blend.late:
            return self._spectral.gradient(blend)
        per_job = blend.completing_jobs / self._spare
        by_admitted = per_job * (1 + self.flows.mean_jobs) + blend.throughput
        by_up = by_admitted * self._node.availability - per_job * self._outage_time * self._down_rate
        by_down = by_admitted * self._node.unavailability
        by_down += per_job * self._outage_time * (self._surge + self._down_rate)
        support = self._environment.down_support
        down = np.array([[by_down]]) if support is None else by_down * support.T @ support
        return ArrivalGradient(np.array([[by_up]]), down)
