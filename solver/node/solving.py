"""Picks the quickest solver for a node in its environment, and says beforehand what it will take.

The solvers for nodes that are not plain load on first use, which shortens the start of a small question.
"""

from dataclasses import dataclass, replace
from functools import partial
from typing import TYPE_CHECKING

from solver.budgets import Cost
from solver.node.closed_form import ClosedFormQueue
from solver.node.environment import Environment, NodeQueue
from solver.node.general_cost import general_cost
from solver.node.mixture import MixedQueue, Mixture
from solver.node.spectral import SpectralQueue, spectral_cost
from solver.system import Node

if TYPE_CHECKING:
    from solver.node.many_server.spectral import ManyServerSpectrum

_CLOSED_FORM_COST = Cost(2e-5, 100)


def has_fixed_rate(node: Node) -> bool:
    """Whether each of its servers works at `service_rate` whenever the node is up."""
    return not node.shares_processors and node.degraded is None


def is_plain(node: Node) -> bool:
    """The thesis's node: one server of a fixed rate, no job ever dropped, exponential repairs."""
    has_one_server = node.servers == 1 and has_fixed_rate(node)
    return has_one_server and not node.drops_jobs and (not node.fails or node.repair_cv == 1)


def solve_node(node: Node, environment: Environment) -> NodeQueue:
    """Exactly. The node must be stable in this environment.

    Raises:
        Unsupported: It would take too much memory, or floating point cannot resolve it.
    """
    if node.shares_processors:
        from solver.node.sharing.queues import solve_sharing

        return solve_sharing(node, environment)
    if not (is_plain(node) and environment.is_reversible):
        from solver.node.general import solve_general

        return solve_general(node, environment)
    if environment.size == 1:
        return ClosedFormQueue(node, environment)
    return SpectralQueue(node, environment)


@dataclass(frozen=True, kw_only=True)
class NodeSolver:
    """How a node's queue is solved: by default exactly, under steady traffic."""

    many_server: bool = False
    """Merge the levels that have a free server."""
    transients: bool = False
    """Allow for the time that merged levels take to settle."""
    all_arrivals: bool = False
    """Keep jobs that come while the node is down, however few: a table's search needs their derivative."""
    mixture: Mixture | None = None

    def merges(self, node: Node) -> bool:
        return self.many_server and node.usable_servers > 1 and has_fixed_rate(node)

    def solve(self, node: Node, environment: Environment) -> NodeQueue:
        """As `solve_node`. Under a mixture, the environment has the mean rates."""
        solve = partial(solve_node, node)
        if self.merges(node):
            from solver.node.many_server.solving import solve_many_server

            solve = partial(
                solve_many_server, node, transients=self.transients, all_arrivals=self.all_arrivals
            )
        return MixedQueue(self.mixture, environment, solve) if self.mixture else solve(environment)

    def cost(self, node: Node, size: int, *, reversible: bool = True, down_rank: int = 1) -> Cost:
        """Of `solve`, in an environment of this size whose `arrivals_down` has the size `down_rank`."""
        if self.merges(node):
            from solver.node.many_server.solving import many_server_cost

            cost = many_server_cost(node, size, reversible=reversible, down_rank=down_rank)
        elif node.shares_processors:
            from solver.node.sharing.queues import sharing_cost

            cost = sharing_cost(node, size, down_rank)
        elif is_plain(node) and reversible:
            cost = _CLOSED_FORM_COST if size == 1 else spectral_cost(size + down_rank)
        else:
            cost = general_cost(node, size, down_rank)
        return len(self.mixture.factors) * cost if self.mixture else cost

    def has_generator_gradient(self, node: Node) -> bool:
        """Whether `uncensored` takes this node."""
        as_one_server = replace(node, servers=1) if self.merges(node) else node
        return self.mixture is None and is_plain(as_one_server)

    def uncensored(self, node: Node, environment: Environment) -> "SpectralQueue | ManyServerSpectrum":
        """A solution with every phase of a reversible environment, and so with a `generator_gradient`."""
        whole = Environment(environment.generator, environment.arrivals_up, environment.full_arrivals_down())
        if self.merges(node):
            from solver.node.many_server.spectral import ManyServerSpectrum

            return ManyServerSpectrum(node, whole, transients=False)
        return SpectralQueue(node, whole)


EVERY_LEVEL = NodeSolver()
