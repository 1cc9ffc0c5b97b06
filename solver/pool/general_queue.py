"""A released import path. The code is in `solver.node`."""

from solver.node.general import solve_general
from solver.node.general_cost import estimated_seconds

__all__ = ["estimated_seconds", "solve_general"]
