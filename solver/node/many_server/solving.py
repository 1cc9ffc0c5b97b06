"""Picks the quicker of the two solvers for a node of many servers, and says what it will take."""

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Floats
from solver.budgets import Cost
from solver.errors import Unsupported
from solver.node.environment import ArrivalGradient, Blend, Environment, Flows, NodeQueue
from solver.node.general_cost import general_cost
from solver.node.many_server.chain import ManyServerChain, simplest_node
from solver.node.many_server.rules import Rules, down_arrivals
from solver.node.many_server.spectral import ManyServerSpectrum, stays_symmetric
from solver.node.spectral import spectral_cost
from solver.precision import ROUNDING_TO_MENTION
from solver.system import Node

# Jobs that come while the node is down are left out if they bring less than this share of its response time.
# That is a hundredth of the least error that any approximation here claims.
_NEGLIGIBLE_DELAY = 1e-9
# And, where they could be refused, less than this share of its jobs: the searches count that as no loss.
_NEGLIGIBLE_LOSS = 1e-13


def solve_many_server(
    node: Node, environment: Environment, *, transients: bool, all_arrivals: bool = False
) -> NodeQueue:
    """The node must be stable in this environment.

    With `transients`, the time to fill the servers is allowed for. The gradient then holds that allowance
    fixed. Without `all_arrivals`, a negligible rate of jobs while the node is down has no derivative.
    """
    receives = bool(len(environment.arrivals_down))
    if receives and not (all_arrivals or _down_arrivals_matter(node, environment)):
        only_up = Environment(
            environment.generator, environment.arrivals_up, np.zeros((0, 0)), np.zeros((environment.size, 0))
        )
        return _WithoutDownArrivals(solve_many_server(node, only_up, transients=transients), environment)
    if environment.is_reversible and stays_symmetric(node, receives_when_down=receives):
        with suppress(Unsupported):
            queue = ManyServerSpectrum(node, environment, transients=transients)
            if queue.rounding <= ROUNDING_TO_MENTION:
                return queue
    return ManyServerChain(node, environment, transients=transients)


def many_server_cost(node: Node, size: int, *, reversible: bool, down_rank: int) -> Cost:
    """Of `solve_many_server` in an environment of this size."""
    receives = node.fails and down_rank > 0
    if reversible and stays_symmetric(node, receives_when_down=receives):
        # Measured: `Blocking`, and the outer roots of a line with a top, add up to a half.
        return 1.5 * spectral_cost(size + down_rank)
    one_server = replace(
        simplest_node(node, receives_when_down=receives), servers=1, queue_limit=Rules(node).places
    )
    return general_cost(one_server, size, down_rank)


def _down_arrivals_matter(node: Node, environment: Environment) -> bool:
    if not node.fails:
        return False
    down, up = down_arrivals(node, environment), environment.arrivals_up[0, 0]
    delay = 1 + node.service_rate * (1 + node.repair_cv**2) / node.repair_rate
    return bool(down * delay > _NEGLIGIBLE_DELAY * up or (node.queue_limit and down > _NEGLIGIBLE_LOSS * up))


@dataclass(frozen=True)
class _WithoutDownArrivals:
    """Gives gradients in the shape of the environment that was asked about."""

    queue: NodeQueue
    environment: Environment

    @property
    def flows(self) -> Flows:
        return self.queue.flows

    @property
    def rounding(self) -> float:
        return self.queue.rounding

    def late_rate(self, deadline: float) -> float:
        return self.queue.late_rate(deadline)

    def queue_lengths(self, count: int) -> Floats:
        return self.queue.queue_lengths(count)

    def gradient(self, blend: Blend) -> ArrivalGradient:
        return ArrivalGradient(self.queue.gradient(blend).up, np.zeros_like(self.environment.arrivals_down))
