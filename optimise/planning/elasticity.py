"""Central differences in the logarithm of a node's speed, MTTF or MTTR."""

import math
from collections.abc import Callable
from dataclasses import replace

from solver.system import Node

FIGURES = ("speed", "mttf", "mttr")


def elasticity(worth: Callable[[Node], float], node: Node, figure: str, step: float) -> float:
    """`worth` gives the objective, relative to its present value, with the node replaced."""
    if figure != "speed" and not node.fails:
        return 0.0
    above, below = (worth(_scaled(node, figure, math.exp(change))) for change in (step, -step))
    return (above - below) / (2 * step)


def _scaled(node: Node, figure: str, factor: float) -> Node:
    if figure == "speed":
        return replace(node, service_rate=node.service_rate * factor)
    if figure == "mttf":
        return replace(node, failure_rate=node.failure_rate / factor)
    return replace(node, repair_rate=node.repair_rate / factor)
