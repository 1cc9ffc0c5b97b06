"""A network's elasticities, by differences of its whole analysis."""

from dataclasses import replace
from functools import partial

from optimise.planning.elasticity import FIGURES, elasticity
from solver.errors import Unsupported
from solver.network import two_stage
from solver.network.isolated import StageSolver
from solver.network.solving import solve_network
from solver.pool.groups import Groups
from solver.pool.solution import Measure
from solver.progress import OnProgress, Progress
from solver.report import Report, Sensitivity
from solver.system import Node, System

MAX_UNLIKE_NODES = 16
# The step is far above what the iteration leaves unconverged.
_STEP, _TOLERANCE = 0.005, 1e-5


def network_sensitivities(
    system: System, report: Report, measure: Measure, tolerance: float, progress: OnProgress
) -> tuple[list[Sensitivity], list[str]]:
    groups = [Groups.of(stage) for stage in system.stages]
    total = sum(map(len, groups))
    if not isinstance(measure, str):
        raise Unsupported(
            "A network's percentiles come from simulation, which is too noisy for sensitivities. "
            "Use objective mean or loss.",
            field="sensitivity",
        )
    if total > MAX_UNLIKE_NODES:
        raise Unsupported(
            f"A network's sensitivities cover at most {MAX_UNLIKE_NODES} different nodes, and this has "
            f"{total:,}. Ask about one stage as a pool, or sweep one node's field.",
            field="sensitivity",
        )
    method, solver = _smooth_method(system, report.method), StageSolver(min(tolerance, _TOLERANCE))
    value = solve_network(system, method, solver).value(measure)

    def relative_objective(stage: int, group: int, changed: Node) -> float:
        pairs = zip(system.stages[stage].nodes, groups[stage].membership, strict=True)
        nodes = (replace(changed, name=node.name) if member == group else node for node, member in pairs)
        stages = list(system.stages)
        stages[stage] = replace(stages[stage], nodes=tuple(nodes))
        solution = solve_network(replace(system, stages=tuple(stages)), method, solver)
        return solution.value(measure) / value / int(groups[stage].counts[group])

    step = min(_STEP, max(1 - max(node.utilisation for node in report.nodes), 1e-4) / 20)
    found: list[Sensitivity] = []
    for stage, grouped in enumerate(groups):
        by_group = []
        for group, node in enumerate(grouped.nodes):
            progress(Progress("Finding sensitivities", sum(map(len, groups[:stage])) + group, total))
            slope = partial(elasticity, partial(relative_objective, stage, group), node, step=step)
            by_group.append(Sensitivity(**{figure: slope(figure) for figure in FIGURES}))
        found += [by_group[group] for group in grouped.membership]
    exact = report.error_estimate == 0
    return found, [] if exact else [f"The sensitivities are those of the approximation {method}."]


def _smooth_method(system: System, reported: str) -> str:
    """`backlog` averages over a sample of outages that shifts with their rates, which differences magnify."""
    if reported != "backlog":
        return reported
    try:
        two_stage.check_supported(system)
    except Unsupported:
        return "isolated"
    return "two_stage"
