"""Optimising a system from the answer to a similar one."""

from dataclasses import replace

from optimise.baselines import Figures, baseline_systems, measure, with_gains
from optimise.request import Request
from optimise.weights import as_reported, best_weights
from solver.report import Report
from solver.system import System


def optimise_from(system: System, request: Request, nearby: Report | None) -> Report:
    """The baseline `current` is left out after a warm start, where it would mean the weights of `nearby`."""
    if nearby is None:
        return best_weights(system, request)
    report = best_weights(as_reported(system, nearby), replace(request, warm_start=True))
    baselines = {name: each for name, each in (report.baselines or {}).items() if name != "current"}
    return replace(report, baselines=baselines)


def with_current_baseline(system: System, request: Request, report: Report) -> Report:
    """Puts back the comparison with the system's own weights, if it has any."""
    baselines = report.baselines or {}
    if report.search is None or "current" in baselines or "current" not in baseline_systems(system):
        return report

    def figures(weighted: System) -> Figures:
        from optimise.reporting import bounded_report

        return Figures.of_report(bounded_report(weighted, replace(request, percentiles=())), request.measure)

    gains = with_gains({"current": measure(system, figures)}, Figures.of_report(report, request.measure))
    return replace(report, baselines=baselines | gains)
