"""The nearest node whose servers each work at one fixed rate. Rough models and error estimates use it."""

from dataclasses import replace

from solver.system import MAX_SERVERS, Node


def with_fixed_servers(node: Node) -> Node:
    """It has the same speed, and about the same time for a job that is alone."""
    if not node.shares_processors:
        return node
    servers = min(max(round(node.speed / node.service_rate), 1), node.usable_servers)
    rate = node.speed / servers
    return replace(node, servers=min(servers, MAX_SERVERS), service_rate=rate, slowdown=None, cores=None)


def at_mean_speed(node: Node) -> Node:
    """It has the same capacity, with its slow spells spread evenly over the time."""
    return replace(node.slowed(node.degraded.mean_speed), degraded=None) if node.degraded else node
