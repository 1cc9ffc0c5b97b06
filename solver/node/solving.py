"""Picks the quickest solver that is exact for a node in its environment."""

from solver.node.closed_form import ClosedFormQueue
from solver.node.environment import Environment, NodeQueue
from solver.node.general import solve_general
from solver.node.general_cost import estimated_bytes, estimated_seconds
from solver.node.spectral import SpectralQueue
from solver.system import Node

# For the solutions of all the nodes of a pool together.
MOST_BYTES = 1.6e9


def is_plain(node: Node) -> bool:
    """The thesis's node: one server, no job ever dropped, exponential repairs."""
    return node.servers == 1 and not node.drops_jobs and (not node.fails or node.repair_cv == 1)


def solve_node(node: Node, environment: Environment) -> NodeQueue:
    if not (is_plain(node) and environment.is_reversible):
        return solve_general(node, environment)
    if environment.size == 1:
        return ClosedFormQueue(node, environment)
    return SpectralQueue(node, environment)


def solving_seconds(node: Node, size: int, *, reversible: bool = True, down_rank: int = 1) -> float:
    """Roughly what `solve_node` takes on one core in an environment of this size."""
    if not (is_plain(node) and reversible):
        return estimated_seconds(node, size, down_rank)
    phases = (size + down_rank) / 512
    return 2e-5 if size == 1 else 4e-4 + 0.06 * phases**2 + 0.2 * phases**3


def solution_bytes(node: Node, size: int, *, reversible: bool = True, down_rank: int = 1) -> float:
    """Roughly what the result of `solve_node` holds on to."""
    if not (is_plain(node) and reversible):
        return estimated_bytes(node, size, down_rank)
    return 24 * (size + down_rank) ** 2
