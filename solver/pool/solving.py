"""Solves a pool by the method asked for, and says how good the answer is."""

import math
from collections.abc import Iterator, Sequence
from dataclasses import dataclass

from solver.errors import Unsupported
from solver.pool.approximations.lumped import Lumped
from solver.pool.approximations.three_state import ThreeState
from solver.pool.approximations.two_state import TwoState
from solver.pool.exact.method import Exact, exact_seconds
from solver.pool.groups import Groups
from solver.pool.reduced.refinement import Refined, refine
from solver.pool.solution import PoolMethod, PoolSolution
from solver.pool.stability import check_stable
from solver.progress import OnProgress, ignore_progress
from solver.system import Stage

# `auto` is exact up to about this much work: eight unlike plain nodes under `selective`.
_QUICK_SECONDS = 0.15
# With this few switching nodes the basis of `reduced` would be no smaller than the configurations.
_FEW_NODES = 3
# `auto` spends up to this on `exact` where `reduced` missed the tolerance.
_PATIENT_SECONDS = 10.0
# The loss probability may miss the tolerance by this factor without a warning.
_LOSS_LEEWAY = 10

_APPROXIMATIONS = {
    "two_state": "each node sees only its mean arrival rates while up and while down",
    "three_state": "each node sees only whether it is up, down, or down with all the others",
    "lumped": "each node sees how many others are up, but not which",
}


@dataclass(frozen=True)
class Solved:
    solution: PoolSolution
    method: str
    error_estimate: float | None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    """Roughly what solving again at other weights would take; 0 for the thesis's approximations."""


def choose_method(groups: Groups, method: str) -> str:
    """Settles `auto`, and refuses at once an `exact` that is too large."""
    if method not in ("auto", "exact"):
        return method
    seconds = exact_seconds(groups)
    if method == "auto" and groups.stage.strategy != "table":
        few = groups.counts @ groups.switching <= _FEW_NODES and math.isfinite(seconds)
        return "exact" if few or seconds <= _QUICK_SECONDS else "reduced"
    if math.isinf(seconds):
        way_out = "strategy selective, or simulate" if groups.stage.strategy == "table" else "reduced or auto"
        raise Unsupported(
            f"These {len(groups.membership):,} nodes have too many configurations for the method exact. "
            f"It reaches 12 plain unlike nodes under selective, and fewer otherwise. Use {way_out}.",
            field="method",
        )
    return "exact"


def fixed_size_method(groups: Groups, method: str, expand: bool = False) -> PoolMethod:
    """Any method but `reduced`, whose size depends on the weights and the tolerance."""
    if _nodes_are_independent(groups) or method == "two_state":
        return TwoState(groups)
    if method == "three_state":
        return ThreeState(groups)
    return Lumped(groups, expand) if method == "lumped" else Exact(groups)


def solve_pool(
    stage: Stage,
    arrival_rate: float,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    percentiles: Sequence[float] = (),
    expand: bool = False,
    progress: OnProgress = ignore_progress,
) -> Solved:
    """`percentiles` are those that the error estimate must cover."""
    groups = Groups.of(stage)
    chosen = choose_method(groups, method)
    check_stable(stage, arrival_rate)
    if chosen == "reduced" and not _nodes_are_independent(groups):
        refined = refine(groups, arrival_rate, tolerance, percentiles, progress)
        warnings = tuple(_shortfalls(refined, tolerance))
        if not warnings or method != "auto" or exact_seconds(groups) > _PATIENT_SECONDS:
            return Solved(refined.solution, chosen, refined.error, warnings, refined.seconds)
        chosen = "exact"
    solution = PoolSolution(fixed_size_method(groups, chosen, expand), arrival_rate, groups.weights, progress)
    if chosen == "exact" or _nodes_are_independent(groups):
        return Solved(solution, "exact" if method == "auto" else chosen, 0.0, (), exact_seconds(groups))
    warning = (
        f"The method {chosen} is an approximation of unknown error: {_APPROXIMATIONS[chosen]}. "
        "It usually runs low, most of all when outages are long."
    )
    return Solved(solution, chosen, None, (warning,))


def _nodes_are_independent(groups: Groups) -> bool:
    return not groups.switching.any() and groups.stage.strategy != "table"


def _shortfalls(refined: Refined, tolerance: float) -> Iterator[str]:
    if refined.error is None or refined.error > tolerance:
        reached = (
            f"has an estimated error of {refined.error:.1e}"
            if refined.error
            else "could not estimate its error"
        )
        yield (
            f"The method reduced did not meet the tolerance of {tolerance:g}: at its largest basis it "
            f"{reached}. Check the answer with verify or simulate."
        )
    elif refined.loss_error and refined.loss_error > _LOSS_LEEWAY * tolerance:
        yield (
            f"The loss probability is less certain than the response times: its estimated error is "
            f"{100 * refined.loss_error:.3g}% of itself. A smaller tolerance spends longer on it."
        )
