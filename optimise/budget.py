"""How much work one question may take, and a report that stays within it.

Seconds here are estimates for one core, from counts of jobs and of nodes. No clock is read, so the same
question always takes the same course.
"""

from dataclasses import dataclass, replace

from optimise.request import Request
from solver.balanced import estimate, obstacle
from solver.balanced.method import report_of
from solver.defaults import DEFAULT_PRECISION
from solver.methods import METHODS, choose_method
from solver.report import Report
from solver.simulation import MAX_JOBS, simulate
from solver.simulation.method import SIMULATION
from solver.simulation.statistics import cost
from solver.system import System

BALANCED = METHODS["balanced"]
# For a search, and for the simulation that reports on its answer, at the default precision.
_SEARCH_SECONDS, _REPORT_SECONDS = 20.0, 12.0
# A simulation that is given less than this seldom gets past its pilot.
_LEAST_REPORT_SECONDS = 2.0
HOW_TO_ASK_FOR_MORE = "A smaller precision allows more work: half the value allows four times as much."


@dataclass
class Budget:
    seconds: float
    whole: "Budget | None" = None
    """The budget that this is a part of."""
    spent: float = 0.0
    has_run_out: bool = False
    """Whether any work was cut short, or left undone, to stay within it."""

    @classmethod
    def of(cls, request: Request) -> "Budget":
        return cls(_SEARCH_SECONDS * work_factor(request))

    @property
    def left(self) -> float:
        own = self.seconds - self.spent
        return min(own, self.whole.left) if self.whole else own

    def part(self, share: float) -> "Budget":
        return Budget(share * self.seconds, self)

    def charge(self, seconds: float) -> None:
        self.spent += seconds
        if self.whole:
            self.whole.charge(seconds)

    def note_shortage(self) -> None:
        self.has_run_out = True
        if self.whole:
            self.whole.note_shortage()

    def warnings(self) -> list[str]:
        return [
            "This is a rougher answer than usual: a full search would take minutes, so it was shortened, and "
            f"better weights may exist. {HOW_TO_ASK_FOR_MORE}"
        ] * self.has_run_out


def work_factor(request: Request) -> float:
    """Noise falls with the root of the work. A coarser precision needs less work, and is allowed the same."""
    return request.work_share * max(DEFAULT_PRECISION / request.precision, 1.0) ** 2


def bounded_report(system: System, request: Request, *, simulates: bool = False) -> Report:
    """The report of the method that the request chooses, or of simulation if `simulates`.

    A simulation that would take too long is cut short, or gives way to the analysis if that is the more
    accurate. The report then says so.
    """
    question = request.question
    method = SIMULATION if simulates else choose_method(system, question)
    if method is not SIMULATION:
        return method.solve(system, question)
    seconds = max(_REPORT_SECONDS * work_factor(request), _LEAST_REPORT_SECONDS)
    if request.method == "auto" and obstacle(system) is None:
        rough = estimate(system)
        if rough.is_stable and cost.seconds(system, max(rough.error, request.precision), MAX_JOBS) > seconds:
            report = report_of(system, estimate(system, question.percentiles))
            note = (
                f"These figures were not checked by simulation, which takes too long. {HOW_TO_ASK_FOR_MORE}"
            )
            return replace(report, warnings=[*report.warnings, note])
    report = simulate(
        system,
        seed=question.seed,
        precision=question.precision,
        percentiles=question.percentiles,
        max_jobs=int(min(seconds * cost.JOBS_A_SECOND, MAX_JOBS)),
        mapper=question.mapper,
        progress=question.progress,
    )
    if any("max_jobs" in warning for warning in report.warnings):
        note = f"Here max_jobs is set by the precision. {HOW_TO_ASK_FOR_MORE}"
        return replace(report, warnings=[*report.warnings, note])
    return report
