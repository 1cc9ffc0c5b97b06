"""Solves a network by the method asked for, and says how good the answer is."""

from dataclasses import replace

from solver.errors import Unsupported
from solver.network import two_stage
from solver.network.backlog import solve_backlog
from solver.network.isolated import StageSolver, solve_isolated
from solver.network.solution import NetworkSolution
from solver.network.traffic import is_separable
from solver.progress import OnProgress, ignore_progress
from solver.system import System

__all__ = ["is_separable", "solve_network"]

# Standard errors that `backlog` aims at with a longer sequence of outages, each with the work that it is
# worth, in nodes at an effort of 1. The equations are good to about a percent, so less would gain nothing.
_SAMPLING_AIMS = ((0.004, 24), (0.008, 100))
_MOST_EFFORT = 10.0
_SAMPLING_TO_DISTRUST = 0.015

_APPROXIMATIONS = {
    "isolated": "each stage is solved as if jobs reached it steadily. It runs low where outages are long "
    "and high where there is feedback",
    "two_stage": "each stage sees which nodes are down in the stages just before it, but not their "
    "backlogs. It runs low where outages are long and high where there is feedback",
    "backlog": "each stage is solved alone and then corrected for the troughs and bursts that outages send "
    "on, which are averaged over a fixed sample of outages",
}


def solve_network(
    system: System,
    method: str,
    solver: StageSolver,
    progress: OnProgress = ignore_progress,
    effort: float | None = None,
) -> NetworkSolution:
    """A fixed `effort` for `backlog` makes the answer a smooth function of the weights."""
    separable = is_separable(system)
    if method == "two_stage" and not separable:
        two_stage.check_supported(system)
    solution = solve_isolated(system, solver, progress)
    if not solution.throughput > 0:
        raise Unsupported("Too few jobs complete for a response time to be computed. Check the rates.")
    if separable:
        return replace(solution, method="isolated" if method == "auto" else method)
    notes = []
    if method == "two_stage":
        solution = two_stage.solve_two_stage(solution, solver.tolerance, progress)
    elif method != "isolated":
        solution, error = _with_backlogs(solution, solver, effort, progress)
        if error > _SAMPLING_TO_DISTRUST:
            notes.append(
                f"The sample of outages leaves a standard error of {error:.1%} in the mean, because a stage "
                "is nearly full or rare coincidences of outages matter."
            )
    feeding = [stage for stage, onward in zip(system.stages, system.transfers, strict=True) if onward.any()]
    if any(node.queue_limit for stage in feeding for node in stage.nodes):
        notes.append(
            "A short queue_limit that is often reached makes a stage's output steadier than random. That is "
            "left out, so the stages after it may run high."
        )
    if not solution.iteration.converged:
        notes.append(f"The iteration had not converged after {solution.iteration.rounds} rounds.")
    approximate = (
        f"This answer is approximate. In the method {solution.method}, {_APPROXIMATIONS[solution.method]}. "
        "Check it with verify or simulate."
    )
    return replace(solution, error_estimate=None, warnings=(approximate, *notes, *solution.warnings))


def _with_backlogs(
    isolated: NetworkSolution, solver: StageSolver, effort: float | None, progress: OnProgress
) -> tuple[NetworkSolution, float]:
    solution, error = solve_backlog(isolated, solver, effort or 1.0, progress)
    wanted = max(min((error / aim) ** 2, work / len(isolated.figures)) for aim, work in _SAMPLING_AIMS)
    if effort is None and wanted >= 2:
        return solve_backlog(isolated, solver, min(wanted, _MOST_EFFORT), progress)
    return solution, error
