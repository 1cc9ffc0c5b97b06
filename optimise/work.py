"""How much work one question may take.

Seconds here are estimates for one core, from counts of jobs and of nodes. No clock is read, so the same
question always takes the same course.
"""

from dataclasses import dataclass, replace

from optimise.request import Request
from solver.defaults import DEFAULT_PRECISION
from solver.methods import METHODS
from solver.report import Report

BALANCED = METHODS["balanced"]
# For a search at the default precision.
_SEARCH_SECONDS = 20.0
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


def in_terms_of_work(report: Report) -> Report:
    """A simulation's report for a question that has no option max_jobs, which its warnings may name."""
    warnings = [
        f"{each.replace('max_jobs', 'the work allowed')} {HOW_TO_ASK_FOR_MORE}"
        if "max_jobs" in each
        else each
        for each in report.warnings
    ]
    return replace(report, warnings=warnings)
