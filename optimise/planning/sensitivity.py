"""What to fix first: how the objective moves with each node's speed, MTTF and MTTR, the weights held."""

from contextlib import suppress
from dataclasses import replace

from optimise.driver import as_reported
from optimise.planning.network_sensitivity import network_sensitivities
from optimise.planning.pool_sensitivity import pool_sensitivities
from optimise.planning.simulated_sensitivity import simulated_sensitivities
from optimise.request import DEFAULT_OBJECTIVE, measure_of
from optimise.search.objective import NEGLIGIBLE_LOSS
from optimise.work import BALANCED
from solver.defaults import DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import Unsupported
from solver.interface import Question
from solver.methods import METHODS
from solver.pool.solution import Measure
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report, Sensitivity
from solver.simulation.method import SIMULATION
from solver.system import System


def with_sensitivities(
    system: System,
    report: Report,
    *,
    objective: str = DEFAULT_OBJECTIVE,
    tolerance: float = DEFAULT_TOLERANCE,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Report:
    """The report with each node's `sensitivity`: by analysis where that is in reach, else by simulation.

    `report` is that of evaluating or optimising `system`. The other arguments are as in `optimise`.

    Raises:
        Invalid: The objective is unknown.
        Unsupported: The system is too near overload for a difference to be taken.
    """
    question = Question(tolerance=tolerance, seed=seed, precision=precision, mapper=mapper, progress=progress)
    found, warnings = _find(as_reported(system, report), report, measure_of(objective), question)
    nodes = [replace(node, sensitivity=each) for node, each in zip(report.nodes, found, strict=True)]
    return replace(report, nodes=nodes, warnings=[*report.warnings, *warnings])


def _find(
    system: System, report: Report, measure: Measure, question: Question
) -> tuple[list[Sensitivity], list[str]]:
    if measure == "loss" and report.loss_probability < NEGLIGIBLE_LOSS:
        nothing = [Sensitivity(speed=0.0, mttf=0.0, mttr=0.0)] * len(report.nodes)
        return nothing, ["No jobs are lost, so every sensitivity of the loss is 0."]
    # A network's analytic sensitivities take in what `isolated` does: steady traffic, split at random.
    # The method balanced has kinks, and the error of its slopes is not known.
    has_slopes = report.method not in (SIMULATION.name, BALANCED.name)
    if has_slopes and (system.is_pool or not METHODS["isolated"].lacks(system)):
        with suppress(Unsupported):
            analyse = pool_sensitivities if system.is_pool else network_sensitivities
            return analyse(system, report, measure, question.tolerance, question.progress)
    return simulated_sensitivities(system, report, measure, question)
