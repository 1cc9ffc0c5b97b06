"""The report on a system at its given weights."""

from collections.abc import Sequence
from dataclasses import replace

from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.interface import Question
from solver.margin import with_margin
from solver.methods import choose_method
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.simulation.method import SIMULATION
from solver.system import System


def evaluate(
    system: System,
    *,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
    expand: bool = False,
    verify: bool = False,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Report:
    """How the system behaves at its own weights, or at equal ones if it has none.

    Args:
        system: The system.
        method: A name in `solver.methods.METHODS`. `auto` analyses where the error is known, else simulates.
        tolerance: The relative error that an approximate analysis aims for.
        percentiles: Response-time percentiles to report, such as `(50, 99)`.
        queue_lengths: Add each node's queue-length distribution. For the analysis of one pool.
        expand: With `lumped`, expand the states with one node up and with one down.
        verify: Add a simulation of the same system as `verification`.
        seed: Of any simulation.
        precision: The half-width of a simulation's 95% interval to aim for, as a share of the mean.
        mapper: Runs a simulation's pieces; like the built-in `map`.
        progress: Called as the work goes on.

    Raises:
        Invalid: An option is out of range.
        Unstable: Some queue grows without bound.
        Unsupported: The method cannot answer this; the message says what can.
    """
    question = Question(
        method=method,
        tolerance=tolerance,
        percentiles=percentiles,
        queue_lengths=queue_lengths,
        expand=expand,
        precision=precision,
        seed=seed,
        mapper=mapper,
        progress=progress,
    )
    return completed(system, choose_method(system, question).solve(system, question), question, verify=verify)


def completed(system: System, report: Report, question: Question, *, verify: bool = False) -> Report:
    """Adds to a method's report its margin, a check by simulation, and any percentiles that it lacks."""
    report = with_margin(system, report)
    needs_percentiles = bool(question.percentiles) and report.percentiles is None
    if not (verify or needs_percentiles):
        return report
    # A simulated answer is checked on other random numbers than its own.
    seed = question.seed + (report.method == SIMULATION.name)
    simulated = SIMULATION.solve(system, replace(question, seed=seed))
    warnings = list(report.warnings)
    if needs_percentiles:
        warnings.append("The percentiles come from simulation, not from the analysis.")
        pairs = zip(report.nodes, simulated.nodes, strict=True)
        nodes = [replace(node, percentiles=other.percentiles) for node, other in pairs]
        report = replace(report, percentiles=simulated.percentiles, nodes=nodes, run=simulated.run)
    warnings += [f"Simulation: {warning}" for warning in simulated.warnings if warning not in report.warnings]
    gap = simulated.mean_response_time - report.mean_response_time
    allowed = (
        2 * (simulated.half_width_95 or 0.0) + 3 * (report.error_estimate or 0.0) * report.mean_response_time
    )
    if verify and abs(gap) > allowed:
        warnings.append(
            f"The simulated mean differs from the answer by {gap / report.mean_response_time:+.1%}, "
            "more than twice the half-width of its interval."
        )
    return replace(report, warnings=warnings, verification=simulated if verify else None)
