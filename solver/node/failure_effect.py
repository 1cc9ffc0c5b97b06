"""What a failure does to the jobs at a node."""

from solver.system import Node, OnFailure


def failure_effect(node: Node) -> OnFailure:
    """`on_failure`, or a simpler rule that comes to the same."""
    if not node.fails:
        return "keep"
    if node.on_failure == "lose_current" and node.queue_limit == node.usable_servers:
        return "flush"
    return node.on_failure


def drops_several(node: Node) -> bool:
    """Whether a failure takes a fixed number of jobs, more than one, and leaves the rest."""
    return failure_effect(node) == "lose_current" and node.servers > 1
