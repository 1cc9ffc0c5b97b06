"""How does this system behave at these weights?"""

from solver.errors import ApportionError, Invalid, TooLarge, Unreadable, Unstable, Unsupported
from solver.evaluation import evaluate
from solver.report import Report, as_json
from solver.simulation import simulate
from solver.system import Node, SharedFailure, Stage, System, TableRow

__all__ = [
    "ApportionError",
    "Invalid",
    "Node",
    "Report",
    "SharedFailure",
    "Stage",
    "System",
    "TableRow",
    "TooLarge",
    "Unreadable",
    "Unstable",
    "Unsupported",
    "as_json",
    "evaluate",
    "simulate",
]
