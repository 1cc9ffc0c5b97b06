"""One node's queue with any `servers`, `queue_limit`, `on_failure` and `repair_cv`, in any environment."""

from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.pool.environment import ArrivalGradient, Blend, Environment, Flows, NodeQueue
from solver.pool.general_queue_phases import cross
from solver.pool.general_queue_rules import failure_effect, queue_chain, tagged_job
from solver.qbd.stationary import Stationary, Tally
from solver.qbd.tagged import ResponseTimes
from solver.system import Node


def solve_general(node: Node, environment: Environment) -> NodeQueue:
    """The node must be stable in this environment."""
    return _GeneralQueue(node, environment)


class _GeneralQueue:
    """Each figure is a `Tally` on the levels, which gives both its value and its gradient."""

    def __init__(self, node: Node, environment: Environment) -> None:
        self._node, self._size, self._effect = node, environment.size, failure_effect(node)
        self._phases = phases = cross(node, environment)
        self._ones, self._up = phases.ones.sum(axis=1), phases.ones[:, 0]
        self._levels = Stationary(queue_chain(node, phases, environment.size))
        self._times = ResponseTimes(self._levels, tagged_job(node), phases.arrivals @ phases.ones)

    def _tally(
        self, *, jobs: float = 0.0, throughput: float = 0.0, limit: float = 0.0, failure: float = 0.0
    ) -> Tally:
        """Summed over the first `servers` levels, `at_least` counts jobs on servers; above, those in line."""
        node, phases, effect = self._node, self._phases, self._effect
        served = jobs * (self._ones + phases.hidden)
        waiting = served.copy()
        served += throughput * node.service_rate * (self._ones if node.serves_when_down else self._up)
        for weights, lost_under in ((served, "lose_current"), (waiting, "flush_waiting")):
            if effect in (lost_under, "flush"):
                weights += failure * node.failure_rate * self._up
            else:
                weights += jobs * phases.hidden_by_failure
        tally = self._levels.new_tally()
        tally.at_least[1 : self._levels.last + 1] = waiting
        tally.at_least[1 : node.usable_servers + 1] = served
        tally.beyond, tally.top = waiting, limit * phases.arrivals @ self._ones
        return tally

    @cached_property
    def flows(self) -> Flows:
        jobs, throughput, limit, failure = (
            max(self._levels.value(self._tally(**{figure: 1.0})), 0.0)
            for figure in ("jobs", "throughput", "limit", "failure")
        )
        completing = jobs if self._effect == "keep" else max(min(self._times.completing_jobs, jobs), 0.0)
        return Flows(jobs, completing, throughput, limit, failure)

    @cached_property
    def rounding(self) -> float:
        flows = self.flows
        offered = float(self._phases.stationary @ self._phases.arrivals @ self._ones)
        if offered <= 0:
            return 0.0
        unaccounted = offered - flows.throughput - flows.lost_to_limit - flows.lost_to_failure
        return abs(unaccounted) / offered

    def late_rate(self, deadline: float) -> float:
        return self._times.late_rate(deadline)

    def queue_lengths(self, count: int) -> Floats:
        phases, servers = self._phases, self._node.usable_servers
        probabilities = self._levels.probabilities(count + servers)
        lengths = probabilities[:count] @ (self._ones + phases.hidden)
        failed = probabilities @ phases.hidden_by_failure
        # Hidden phases entered by a failure lie at the level that the failure left.
        if self._effect == "keep":
            lengths += failed[:count]
        elif self._effect == "lose_current":
            lengths += failed[servers:]
            lengths[:1] += failed[:servers].sum()
        else:
            lengths[:1] += phases.stationary @ phases.hidden_by_failure
        return np.clip(lengths, 0.0, 1.0)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        all_complete = self._effect == "keep"
        tally = self._tally(
            jobs=blend.completing_jobs * all_complete,
            throughput=blend.throughput,
            limit=blend.lost,
            failure=blend.lost,
        )
        by_entry = np.zeros_like(self._phases.ones)
        if blend.completing_jobs and not all_complete:
            by_entry += self._times.add_completing_jobs(tally, blend.completing_jobs)
        if blend.late:
            by_entry += self._times.add_late_rate(tally, blend.late, blend.deadline)
        slope = self._levels.up_slope(tally) + by_entry @ self._phases.ones.T
        slope += blend.lost * np.outer(self._levels.top, self._ones)
        size, support = self._size, self._phases.support
        shape = (self._phases.ones.shape[1] - 1, len(support))
        down = np.einsum("papb->ab", slope[size:, size:].reshape(*shape, *shape))
        return ArrivalGradient(slope[:size, :size], support.T @ down @ support)
