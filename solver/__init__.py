"""How does this system behave at these weights?"""

from solver.errors import ApportionError, Infeasible, Invalid, TooLarge, Unreadable, Unstable, Unsupported
from solver.evaluation import evaluate
from solver.report import Report, as_json
from solver.simulation import simulate
from solver.system import Node, Period, SharedFailure, Stage, System, TableRow

__all__ = [
    "ApportionError",
    "Infeasible",
    "Invalid",
    "Node",
    "Period",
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
