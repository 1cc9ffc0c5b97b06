"""The report on a system at its given weights."""

from collections.abc import Sequence
from dataclasses import replace

from solver.methods import SUPPORT, check_question
from solver.pool.reporting import pool_report
from solver.pool.solving import solve_pool
from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import System


def evaluate(
    system: System,
    *,
    method: str = "auto",
    tolerance: float = 1e-3,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = 0,
    progress: OnProgress = ignore_progress,
) -> Report:
    """`verify` adds a simulation. `seed` is for that, and for a network's percentiles."""
    check_question(system, method, tolerance, percentiles, queue_lengths)
    if system.is_pool:
        solved = solve_pool(
            system.stages[0],
            float(system.outside_rates[0]),
            method=pool_method(method),
            tolerance=tolerance,
            percentiles=percentiles,
            expand=expand,
            progress=progress,
        )
        report = pool_report(solved, system.time_unit, percentiles, queue_lengths)
    else:
        from solver.network import evaluate_network

        report = evaluate_network(system, method=method, tolerance=tolerance, progress=progress)
    return with_simulation(system, report, percentiles, verify=verify, seed=seed, progress=progress)


def pool_method(method: str) -> str:
    """With nothing upstream, every method for stages comes down to the pool's own best."""
    return "auto" if SUPPORT[method].networks else method


def with_simulation(
    system: System,
    report: Report,
    percentiles: Sequence[float],
    *,
    verify: bool,
    seed: int,
    progress: OnProgress,
) -> Report:
    """Adds what only a simulation gives: a check of the answer, and a network's percentiles."""
    needs_percentiles = bool(percentiles) and report.percentiles is None
    if not (verify or needs_percentiles):
        return report
    from solver.simulation import simulate

    simulated = simulate(system, seed=seed, percentiles=percentiles, progress=progress)
    warnings = list(report.warnings)
    if needs_percentiles:
        warnings.append("The percentiles of a network come from simulation, not from the analysis.")
        pairs = zip(report.nodes, simulated.nodes, strict=True)
        nodes = [replace(node, percentiles=other.percentiles) for node, other in pairs]
        report = replace(report, percentiles=simulated.percentiles, nodes=nodes, run=simulated.run)
    warnings += [f"Simulation: {warning}" for warning in simulated.warnings]
    gap = simulated.mean_response_time - report.mean_response_time
    allowed = (
        2 * (simulated.half_width_95 or 0.0) + 3 * (report.error_estimate or 0.0) * report.mean_response_time
    )
    if verify and abs(gap) > allowed:
        warnings.append(
            f"The simulated mean differs from the analysis by {gap / report.mean_response_time:+.1%}, "
            "more than twice the half-width of its interval."
        )
    return replace(report, warnings=warnings, verification=simulated if verify else None)
