"""One node's queue with any `servers`, `queue_limit`, `on_failure`, `repair_cv` and `degraded`."""

import math
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows, NodeQueue
from solver.node.failure_effect import drops_several, failure_effect
from solver.node.general_cost import check_affordable, estimated_seconds
from solver.node.general_phases import cross
from solver.node.general_rules import queue_chain, tagged_job
from solver.qbd.algebra import EPSILON
from solver.qbd.stationary import LinearFigure, Stationary
from solver.qbd.tagged import ResponseTimes
from solver.system import Node

__all__ = ["estimated_seconds", "solve_general"]

# Where every level up to the limit would be solved in turn, a limit this long is first tried without.
_LONG_LIMIT = 500
_OUT_OF_REACH = 1e-18
# The mean number of jobs is less well determined than the flows that check it.
_MARGIN = 100
_LEAST_ROUNDING = 1e-11


def solve_general(node: Node, environment: Environment) -> NodeQueue:
    """The node must be stable in this environment."""
    if drops_several(node) and node.queue_limit and node.queue_limit > _LONG_LIMIT + 2 * node.servers:
        unlimited = replace(node, queue_limit=None)
        if _offered(node, environment) < 0.999 * unlimited.saturation_rate:
            with suppress(Unsupported):
                queue = _GeneralQueue(unlimited, environment)
                if queue.jobs_from(node.queue_limit) <= _OUT_OF_REACH * min(queue.flows.mean_jobs, 1.0):
                    return queue
    return _GeneralQueue(node, environment)


def _offered(node: Node, environment: Environment) -> float:
    up, down = environment.arrivals_up[0, 0], environment.full_arrivals_down()[0, 0]
    return float(node.availability * up + node.unavailability * down)


class _GeneralQueue:
    """Each figure is a `LinearFigure` on the levels, which gives both its value and its gradient."""

    def __init__(self, node: Node, environment: Environment) -> None:
        check_affordable(node, environment)
        self._offered = _offered(node, environment)
        self._node, self._effect = node, failure_effect(node)
        self._phases = phases = cross(node, environment)
        self._ones, self._up = phases.ones.sum(axis=1), phases.up
        self._levels = Stationary(queue_chain(node, phases))
        self._times = ResponseTimes(self._levels, tagged_job(node), phases.arrivals @ phases.ones)

    def _figure(
        self, *, jobs: float = 0.0, throughput: float = 0.0, limit: float = 0.0, failure: float = 0.0
    ) -> LinearFigure:
        """Summed over the first `servers` levels, `at_least` counts jobs on servers; above, those in line."""
        node, phases = self._node, self._phases
        served, waiting = (
            jobs * self._ones + failure * node.failure_rate * (self._effect in (effect, "flush")) * self._up
            for effect in ("lose_current", "flush_waiting")
        )
        served += throughput * node.service_rate * phases.speeds * self._ones
        figure = self._levels.new_figure()
        figure.at_least[1 : self._levels.last + 1] = waiting
        figure.at_least[1 : node.usable_servers + 1] = served
        figure.beyond, figure.top = waiting, limit * phases.arrivals @ self._ones
        return figure

    @cached_property
    def flows(self) -> Flows:
        jobs, throughput, limit, failure = (
            max(self._levels.value(self._figure(**{name: 1.0})), 0.0)
            for name in ("jobs", "throughput", "limit", "failure")
        )
        completing = jobs if self._effect == "keep" else max(min(self._times.completing_jobs, jobs), 0.0)
        return Flows(jobs, completing, throughput, limit, failure)

    @cached_property
    def rounding(self) -> float:
        """What the balance of jobs misses by, grown by saturation and backlog, and how far two ways
        to the throughput differ."""
        flows, node = self.flows, self._node
        if flows.throughput <= 0:
            return 0.0
        unaccounted = self._offered - flows.throughput - flows.lost_to_limit - flows.lost_to_failure
        saturation = node.saturation_rate if math.isfinite(node.saturation_rate) else node.capacity
        spare = abs(1 - self._offered / saturation) + 1 / (1 + flows.mean_jobs)
        growth = _MARGIN + 4 / spare + 4 * math.sqrt(flows.mean_jobs)
        disagreement = abs(self._times.throughput / flows.throughput - 1)
        return _LEAST_ROUNDING + growth * (abs(unaccounted) / self._offered + EPSILON) + 4 * disagreement

    def jobs_from(self, place: int) -> float:
        """The mean number of jobs at this place in an unlimited queue with a drop, or behind it."""
        levels = self._levels
        reaching = np.linalg.matrix_power(levels.tail.ratio, place - levels.last - 1)
        return abs(float(levels.explicit[levels.last] @ reaching @ levels.tail.beyond @ self._ones))

    def late_rate(self, deadline: float) -> float:
        return self._times.late_rate(deadline)

    def queue_lengths(self, count: int) -> Floats:
        return np.clip(self._levels.probabilities(count) @ self._ones, 0.0, 1.0)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        all_complete = self._effect == "keep"
        figure = self._figure(
            jobs=blend.completing_jobs * all_complete,
            throughput=blend.throughput,
            limit=blend.lost,
            failure=blend.lost,
        )
        by_entry = np.zeros_like(self._phases.ones)
        if blend.completing_jobs and not all_complete:
            by_entry += self._times.add_completing_jobs(figure, blend.completing_jobs)
        if blend.late:
            by_entry += self._times.add_late_rate(figure, blend.late, blend.deadline)
        slope = np.add(*self._levels.up_slopes(figure)) + by_entry @ self._phases.ones.T
        slope += blend.lost * np.outer(self._levels.top, self._ones)
        return self._phases.by_environment(slope)
