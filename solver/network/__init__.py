"""Stages in series, with overtaking and feedback (Thomas 1997, chapters 6 and 7)."""

from solver.defaults import DEFAULT_METHOD, DEFAULT_TOLERANCE
from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import System

__all__ = ["evaluate_network"]


def evaluate_network(
    system: System,
    *,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    progress: OnProgress = ignore_progress,
) -> Report:
    """`tolerance` is for each stage alone, and for the iteration of `two_stage`."""
    # Loaded on first use, so that a question about one pool starts quickly.
    from solver.network.isolated import StageSolver
    from solver.network.reporting import network_report
    from solver.network.solving import solve_network

    return network_report(solve_network(system, method, StageSolver(tolerance), progress))
