"""A network with more free weights than its analysis can move singly: simulation goes on from that answer."""

from collections.abc import Sequence
from dataclasses import replace

from optimise.driver import solve
from optimise.limits import StageLimits
from optimise.networks.objective import MOST_FREE
from optimise.networks.problem import NetworkProblem
from optimise.request import Request
from optimise.simulated.problem import SimulatedProblem
from solver.report import Report
from solver.system import System


def solve_network(system: System, request: Request, limits: Sequence[StageLimits]) -> tuple[System, Report]:
    """The system at its best weights for the mean or the loss, and its report."""
    problem = NetworkProblem(system, request, limits)
    best, report = solve(problem)
    if not problem.is_blended:
        return best, report
    sequel = "Slightly better weights may exist; the method auto looks for them in simulation."
    if request.method == "auto":
        simulated = SimulatedProblem(system, request, limits, analysed=best)
        sequel = "A search on simulation from there found none that are measurably better."
        if simulated.improves_on_analysis():
            best, report = simulated.solved()
            sequel = "A search on simulation then improved on them, and the figures are simulated."
    warning = (
        f"With more than {MOST_FREE} free weights, those of each stage alone are blended with the capacity "
        f"weights to suit the whole network. {sequel}"
    )
    return best, replace(report, warnings=[*report.warnings, warning])
