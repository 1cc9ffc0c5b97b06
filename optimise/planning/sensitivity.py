"""What to fix first: how the objective moves with each node's speed, MTTF and MTTR, the weights held."""

from dataclasses import replace

from optimise.driver import as_reported
from optimise.planning.network_sensitivity import network_sensitivities
from optimise.planning.pool_sensitivity import pool_sensitivities
from optimise.request import measure_of
from optimise.search.objective import NEGLIGIBLE_LOSS
from solver.progress import OnProgress, ignore_progress
from solver.report import Report, Sensitivity
from solver.system import System


def with_sensitivities(
    system: System,
    report: Report,
    *,
    objective: str = "mean",
    tolerance: float = 1e-3,
    progress: OnProgress = ignore_progress,
) -> Report:
    """`report` is that of evaluating or optimising `system`."""
    measure = measure_of(objective)
    if measure == "loss" and report.loss_probability < NEGLIGIBLE_LOSS:
        found = [Sensitivity(speed=0.0, mttf=0.0, mttr=0.0)] * len(report.nodes)
        warnings = ["No jobs are lost, so every sensitivity of the loss is 0."]
    else:
        find = pool_sensitivities if system.is_pool else network_sensitivities
        found, warnings = find(as_reported(system, report), report, measure, tolerance, progress)
    nodes = [replace(node, sensitivity=each) for node, each in zip(report.nodes, found, strict=True)]
    return replace(report, nodes=nodes, warnings=[*report.warnings, *warnings])
