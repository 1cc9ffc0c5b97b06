"""What a node's own outages do to its line and to one job, counted in the time for which it is up.

A job that lives through outages and needs x of that time ends after x plus the repairs of a Poisson number of
failures. So discounting its whole time at the rate s is discounting x at s + failure_rate (1 - R(s)), where R
is the Laplace transform of a repair (Gaver's completion time, 1962).

Under `lose_current` the line moves as if each server lost its job alone, at the failure rate. That is the
true mean drift, and the error is of the order of the failures in one service time.
"""

import numpy as np

from solver.arrays import Floats
from solver.model.failures import outage_chain
from solver.node.environment import Environment, NodeQueue
from solver.node.failure_effect import failure_effect
from solver.qbd.algebra import Complexes, inverse
from solver.system import Node


def down_arrivals(node: Node, environment: Environment) -> float:
    """The long-run rate of jobs that come while the node is down."""
    support = environment.down_support
    rates = environment.arrivals_down
    return node.unavailability * float(rates[0, 0] if support is None else support[0] @ rates @ support[0])


class Rules:
    def __init__(self, node: Node) -> None:
        self.node, self.effect = node, failure_effect(node)
        failures, servers = node.failure_rate, node.usable_servers
        self.waiting_loss = failures if self.effect in ("flush", "flush_waiting") else 0.0
        self.serving_loss = failures if self.effect in ("flush", "lose_current") else 0.0
        self.server_rate = node.service_rate + (failures if self.effect == "lose_current" else 0.0)
        self.speed = servers * self.server_rate
        self.places = None if node.queue_limit is None else node.queue_limit - servers + 1
        """The top level. Level 0 has a free server, and at level n all are busy and n - 1 jobs wait."""
        self.survival = node.service_rate / (node.service_rate + self.serving_loss)
        """The chance that a job on a server completes."""
        self.stretch = 1.0 if self.waiting_loss else 1 / node.availability
        """The time that a completed job waits, for each unit of time up."""
        self.service_time = (self.stretch if self.effect == "keep" else self.survival) / node.service_rate
        """The mean time on a server, outages included."""

    def waiting_discount(self, points: Complexes) -> Complexes:
        """The discount on a waiting job's time up that amounts to each of these on its whole time."""
        node = self.node
        if self.waiting_loss or not node.fails:
            return points + self.waiting_loss
        if node.repair_cv == 1:
            return points * (1 + node.failure_rate / (points + node.repair_rate))
        rates = outage_chain(node).generator
        # The discounted time left in a repair, from each phase. A repair only moves on to later phases.
        left = np.zeros((len(rates), len(points)), dtype=points.dtype)
        for phase in range(len(rates) - 1, 0, -1):
            left[phase] = (1 + rates[phase] @ left) / (points - rates[phase, phase])
        return points * (1 + rates[0] @ left)

    def service_transform(self, points: Complexes, waiting_discounts: Complexes) -> Complexes:
        """The discounted chance that a job on a server completes."""
        rate = self.node.service_rate
        return rate / (rate + (waiting_discounts if self.effect == "keep" else points + self.serving_loss))

    def censored_generator(self, generator: Floats) -> Floats:
        """An environment's full generator as it seems while the node is up: it runs on during repairs."""
        rates, identity = outage_chain(self.node).generator, np.eye(len(generator))
        left = np.zeros((len(rates), *generator.shape))
        for phase in range(len(rates) - 1, 0, -1):
            holding = inverse(-rates[phase, phase] * identity - generator)
            left[phase] = holding @ (identity + np.tensordot(rates[phase], left, 1))
        return generator @ (identity + np.tensordot(rates[0], left, 1))

    def queued_figures(self, queue: NodeQueue, deadlines: Floats) -> Floats:
        """What a lack of free servers adds to the completing, the lost and each deadline's late jobs."""
        flows, rate = queue.flows, self.node.service_rate
        late = map(queue.late_rate, deadlines.tolist())
        figures = np.array([flows.completing_jobs, flows.lost_to_limit + flows.lost_to_failure, *late])
        unqueued = [
            self.service_time,
            self.serving_loss / rate,
            *np.exp(-(rate + self.serving_loss) * deadlines),
        ]
        return figures - flows.throughput * np.array(unqueued)

    def free_servers(self, arrival_rate: float) -> float:
        """About how many jobs a failed node takes before any must wait for a server, but at least 1."""
        kept = arrival_rate / self.server_rate if self.effect == "keep" else 0.0
        return max(self.node.usable_servers - kept, 1.0)
