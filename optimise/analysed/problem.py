"""The best weights where no method has gradients: by analysis if it is trusted, and else by simulation."""

from collections.abc import Sequence

from optimise.analysed.analyst import Analyst, can_analyse, is_trusted
from optimise.analysed.starts import first_weights
from optimise.limits import StageLimits
from optimise.networks.objective import all_weights
from optimise.request import Request
from optimise.simulated import starts
from optimise.simulated.effort import Depth, simulation_depth
from optimise.simulated.problem import SimulatedProblem
from optimise.work import BALANCED, Budget
from solver.errors import Infeasible
from solver.margin import SURGE
from solver.report import Report
from solver.system import System


def solve_without_derivatives(
    system: System, request: Request, limits: Sequence[StageLimits]
) -> tuple[System, Report]:
    """The system at its best weights, and its report."""
    if not can_analyse(system, request):
        return SimulatedProblem(system, request, limits).solved()
    analyst, plainest = Analyst(request, Budget.of(request)), starts.by_capacity(system, limits)

    def needs_simulation(weighted: System) -> bool:
        if request.method == BALANCED.name or is_trusted(analyst, weighted, plainest):
            return False
        return simulation_depth(weighted, request, Budget.of(request).part(1 / 2)) is Depth.FULL

    splits = first_weights(system, (1.0, SURGE)) or [all_weights(system)]
    try:
        by_analysis = SimulatedProblem(system, request, limits, first_weights=splits, analyst=analyst)
        best = plainest if request.search == "capacity" else by_analysis.searched()
    except Infeasible:
        if not needs_simulation(plainest):
            raise
        return SimulatedProblem(system, request, limits).solved()
    if not needs_simulation(best):
        return by_analysis.solved()
    return SimulatedProblem(system, request, limits, first_weights=[all_weights(best), *splits[:1]]).solved()
