"""One pool solved at a given rate, for callers that hold a stage and not a whole system."""

from collections.abc import Sequence

from solver.defaults import DEFAULT_METHOD, DEFAULT_TOLERANCE
from solver.interface import Question
from solver.pool.methods import analyse, fixed_size_method
from solver.pool.solution import Solved
from solver.progress import OnProgress, ignore_progress
from solver.system import Stage

__all__ = ["Solved", "fixed_size_method", "solve_pool"]


def solve_pool(
    stage: Stage,
    arrival_rate: float,
    *,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    expand: bool = False,
    progress: OnProgress = ignore_progress,
) -> Solved:
    """The pool under steady Poisson arrivals, at its own weights.

    Args:
        percentiles: Those that the error estimate must cover.

    The other options are those of `solver.evaluate`.

    Raises:
        Unstable: The weights overload a node.
        Unsupported: The method is out of reach, or floating point cannot resolve the answer.
    """
    question = Question(
        method=method, tolerance=tolerance, percentiles=percentiles, expand=expand, progress=progress
    )
    return analyse(stage, arrival_rate, question)
