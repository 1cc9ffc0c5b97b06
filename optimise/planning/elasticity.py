"""Central differences in the logarithm of a node's speed, MTTF or MTTR."""

import math
from collections.abc import Callable
from dataclasses import replace

from solver.system import Node

FIGURES = ("speed", "mttf", "mttr")


def elasticity(objective: Callable[[Node], float], node: Node, figure: str, step: float) -> float:
    """d log J / d log p, by central differences. `objective` gives J, over its present value, for a node."""
    if figure != "speed" and not node.fails:
        return 0.0
    above, below = (objective(scaled(node, figure, math.exp(change))) for change in (step, -step))
    return (above - below) / (2 * step)


def scaled(node: Node, figure: str, factor: float) -> Node:
    """The node with its speed, MTTF or MTTR multiplied."""
    if figure == "speed":
        return replace(node, service_rate=node.service_rate * factor)
    if figure == "mttf":
        return replace(node, failure_rate=node.failure_rate / factor)
    return replace(node, repair_rate=node.repair_rate / factor)
