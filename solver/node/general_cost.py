"""What `solve_general` takes, known before it starts.

The work is counted in products of two matrices over the phases, and the memory in such matrices. The counts
for each level and each join follow the solvers' steps; the time of one product was fitted to timings.
"""

import math

from solver.budgets import MOST_LEVELS, MOST_NODE_BYTES, OUT_OF_REACH, Cost
from solver.errors import Unsupported
from solver.model.failures import phase_count
from solver.node.environment import Environment
from solver.node.failure_effect import drops_several
from solver.node.general_phases import kept_count
from solver.system import Node


def chain_phases(node: Node, environment_size: int, down_rank: int) -> int:
    phases = environment_size + (phase_count(node) - 1) * kept_count(node, environment_size, down_rank)
    return 2 * phases if node.degraded else phases


def backlog_joins(node: Node) -> float:
    """A backlog lasts about as long as a repair. Others' repairs are taken to be like this node's."""
    backlog = node.capacity / node.repair_rate if node.fails else 1e3
    return 8 + math.log2(1 + backlog)


def product_seconds(phases: int) -> float:
    return 2e-6 + 1.5e-9 * phases**2 + 3.5e-11 * phases**3


def _work(node: Node, environment_size: int, down_rank: int) -> tuple[int, int, float]:
    """The phases, the levels solved one at a time, and about how many joins solve the rest."""
    phases = chain_phases(node, environment_size, down_rank)
    if node.queue_limit is None:
        return phases, node.servers + 1, backlog_joins(node)
    walked = node.queue_limit if drops_several(node) else node.usable_servers + 1
    rest = max(node.queue_limit - walked, 0)
    return phases, walked, rest.bit_length() + rest.bit_count()


def estimated_seconds(node: Node, environment_size: int, down_rank: int = 1) -> float:
    """Roughly, on one core. `down_rank` is the size of the environment's `arrivals_down`."""
    phases, walked, joins = _work(node, environment_size, down_rank)
    product = product_seconds(phases)
    if drops_several(node):
        return 1e-3 + product * (12 * walked + 45 * joins)
    return 1e-3 + product * (7 * walked + 15 * joins)


def estimated_bytes(node: Node, environment_size: int, down_rank: int = 1) -> float:
    phases, walked, joins = _work(node, environment_size, down_rank)
    return 8 * phases**2 * (2 * walked + 7 * joins + 30)


def general_cost(node: Node, environment_size: int, down_rank: int = 1) -> Cost:
    """Out of reach wherever `check_affordable` would refuse."""
    size = (node, environment_size, down_rank)
    # A percentile follows a job through the node's own phases at hundreds of points: 0.06 s for 25 of them.
    tails = 1e-4 * (phase_count(node) - 1) ** 2
    cost = Cost(estimated_seconds(*size) + tails, estimated_bytes(*size))
    return cost if cost.bytes <= MOST_NODE_BYTES and _work(*size)[1] <= MOST_LEVELS else OUT_OF_REACH


def check_affordable(node: Node, environment: Environment) -> None:
    """Raises `Unsupported`, with the ways out, if the node needs too much memory or too many levels."""
    _, walked, _ = _work(node, environment.size, len(environment.arrivals_down))
    needed = estimated_bytes(node, environment.size, len(environment.arrivals_down))
    if needed <= MOST_NODE_BYTES and walked <= MOST_LEVELS:
        return
    ways = ["use simulate"]
    if drops_several(node) and node.queue_limit:
        ways.append("lower or remove queue_limit")
    if phase_count(node) > 3:
        ways.append("raise repair_cv")
    if environment.size > 64:
        ways.append("use the method reduced with a looser tolerance")
    cause = (
        f"about {needed / 1e9:,.1f} GB, and the limit is {MOST_NODE_BYTES / 1e9:g} GB"
        if needed > MOST_NODE_BYTES
        else f"{walked:,} queue lengths solved one by one, and the limit is {MOST_LEVELS:,}"
    )
    raise Unsupported(
        f"Node {node.name!r}: its analysis would need {cause}. Instead, {', or '.join(ways[::-1])}."
    )
