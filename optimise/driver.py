"""The steps of every optimisation: baselines, goal, search, report. A `Problem` supplies the solving."""

from abc import ABC, abstractmethod
from collections.abc import Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from optimise.baselines import Figures, Measured, baseline_systems, measure, with_gains
from optimise.limits import StageLimits, hold, nearest_within
from optimise.request import Request, value_in
from optimise.search.objective import NEGLIGIBLE_LOSS, Evaluations, Goal
from solver.errors import Invalid
from solver.prices import cost_text
from solver.report import Baseline, Report, Search
from solver.system import System, TableRow
from solver.wording import either

# `Goal` allows for rounding past its bound, so it is set this much inside a bound that the user gave.
_INSIDE = 1 - 1e-9
# Least loss is remarked on when it makes jobs this many times slower.
_MUCH_SLOWER = 10
_NOTICEABLE_COST = 0.01


@dataclass(frozen=True)
class Found:
    """What a search gives."""

    candidates: Sequence[System]
    """The system at each set of weights worth solving in full. All meet the limits."""
    converged: bool = True
    optimality: float | None = None
    warnings: Sequence[str] = ()
    baselines: dict[str, Measured] = field(default_factory=dict)
    """Any beside equal, capacity and current."""


class Problem(ABC):
    """One kind of system, as an optimisation sees it."""

    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        self.system, self.request, self.limits = system, request, limits
        self.evaluations = Evaluations(request.progress)

    @cached_property
    def by_capacity(self) -> System:
        """The system at the capacity weights, or at the nearest that meet the limits."""
        return nearest_within(self.limits, baseline_systems(self.system)["capacity"])

    def allows(self, system: System) -> bool:
        """Whether the system's own weights meet the limits."""
        return hold(self.limits, system)

    @abstractmethod
    def start(self) -> System:
        """The system at stable weights that meet the limits. Raises `Unstable` if there are none."""

    @abstractmethod
    def figures(self, system: System) -> Figures:
        """At the system's own weights. Raises `Unstable` if they overload a node."""

    @abstractmethod
    def report(self, system: System) -> Report:
        """At the system's own weights, as `evaluate` would give it."""

    @abstractmethod
    def search(self, goal: Goal, start: System) -> Found: ...


def solve(problem: Problem) -> tuple[System, Report]:
    """The system at its best weights, and its report with the baselines and the account of the search."""
    system, request = problem.system, problem.request
    start = problem.start()
    baselines = {name: measure(each, problem.figures) for name, each in baseline_systems(system).items()}
    allowed = {name: each for name, each in baselines.items() if each.figures and problem.allows(each.system)}
    goal = _goal(problem, allowed.get("capacity"), start)
    if request.search == "capacity":
        problem.evaluations.count()
        found = Found([problem.by_capacity])
        best = Measured(problem.by_capacity, problem.figures(problem.by_capacity))
    else:
        found = problem.search(goal, start)
        # A baseline can win where the search met a local optimum, or tied nodes that it sets apart.
        rivals = [*(measure(each, problem.figures) for each in found.candidates), *allowed.values()]
        best = min(rivals, key=lambda each: rank(goal, each.figures))
    report = problem.report(best.system)
    assert best.figures is not None
    check_loss(request, report)
    baselines |= found.baselines
    gains = with_gains({name: _priced(problem, each) for name, each in baselines.items()}, best.figures)
    search = Search(
        name=request.search,
        converged=found.converged,
        evaluations=problem.evaluations.done,
        optimality=found.optimality,
        objective=request.objective,
        objective_value=value_in(report, request.measure),
        max_loss=goal.max_loss if request.max_loss is None else request.max_loss,
    )
    warnings = [*report.warnings, *found.warnings, *_remarks(problem, found, report, gains)]
    if undecided := [name for name in baselines if name not in gains]:
        warnings.append(
            f"The run at {either(undecided)} weights gave up, so there is no comparison with them."
        )
    return best.system, replace(report, warnings=warnings, baselines=gains, search=search)


def as_reported(system: System, report: Report) -> System:
    """The system with the report's weights and routing tables."""
    weighted = system.with_weights([node.weight for node in report.nodes])
    tables = [stage.routing_table for stage in report.stages] if report.stages else [report.routing_table]
    stages = (
        replace(stage, routing_table=tuple(TableRow(tuple(row.down), row.weights) for row in table or ()))
        for stage, table in zip(weighted.stages, tables, strict=True)
    )
    return replace(weighted, stages=tuple(stages))


def rank(goal: Goal, figures: Figures | None) -> tuple[float, float]:
    """Lower is better. Loss beyond the goal's bound counts before anything else."""
    if figures is None:
        return float("inf"), 0.0
    value = figures.mean_response_time if goal.measure == "mean" else figures.objective_value
    return _excess_loss(figures.loss_probability - figures.loss_half_width_95, goal.max_loss), value


def weights_change_loss(system: System) -> bool:
    """Whether some weights lose more jobs than others. Refusals with every node down are the same for all."""
    return system.drops_jobs or any(
        stage.timeout is not None or (stage.detection_delay > 0 and not stage.accepts_when_down.all())
        for stage in system.stages
    )


def _priced(problem: Problem, baseline: Measured) -> Measured:
    """With the throughputs that its cost depends on."""
    figures = baseline.figures
    if figures is None or figures.throughputs is not None or not problem.system.has_prices:
        return baseline
    throughputs = np.array([node.throughput for node in problem.report(baseline.system).nodes])
    return replace(baseline, figures=replace(figures, throughputs=throughputs))


def _goal(problem: Problem, by_capacity: Measured | None, start: System) -> Goal:
    """By default the weights may lose what capacity weights do, or the start if those will not serve."""
    request = problem.request
    if not weights_change_loss(problem.system):
        return Goal("mean" if request.measure == "loss" else request.measure)
    if request.measure == "loss":
        return Goal("loss")
    if request.max_loss is not None:
        return Goal(request.measure, request.max_loss * _INSIDE)
    usual = by_capacity.figures if by_capacity and by_capacity.figures else problem.figures(start)
    return Goal(request.measure, usual.loss_probability)


def _excess_loss(loss: float, max_loss: float | None) -> float:
    return 0.0 if max_loss is None else max(loss - max(max_loss, NEGLIGIBLE_LOSS) / _INSIDE, 0.0)


def check_loss(request: Request, report: Report) -> None:
    """Raises `Invalid` if the report surely loses more than the request's `max_loss`."""
    if _excess_loss(
        report.loss_probability - (report.run.loss_half_width_95 if report.run else 0), request.max_loss
    ):
        weights = "the capacity weights" if request.search == "capacity" else "the best weights found"
        raise Invalid(
            f"max_loss of {request.max_loss:g} cannot be met: {weights} lose {report.loss_probability:.6g} "
            "of the jobs. Raise max_loss, or use objective loss.",
            field="max_loss",
            least_loss=report.loss_probability,
        )


def cost_rise(system: System, before: float | None, after: float | None) -> str | None:
    """As in "raise the cost by 25%, from $206/h to $257/h"; None if it does not rise noticeably."""
    if before is None or after is None or after <= before * (1 + _NOTICEABLE_COST):
        return None
    share = f" by {after / before - 1:.0%}," if before else ""
    return f"raise the cost{share} from {hourly(system, before)} to {hourly(system, after)}"


def hourly(system: System, cost: float) -> str:
    return cost_text(cost * 3600 / system.seconds_per_unit, system.currency)


def _remarks(problem: Problem, found: Found, report: Report, gains: dict[str, Baseline]) -> list[str]:
    request, notes = problem.request, []
    if request.search == "capacity":
        moved = problem.by_capacity != baseline_systems(problem.system)["capacity"]
        notes.append(
            f"These weights follow the capacity heuristic{', as far as the limits allow' if moved else ''}; "
            "no search was made."
        )
    elif request.measure == "loss":
        quickest = min(
            (each.mean_response_time for each in gains.values() if each.mean_response_time), default=0
        )
        if not weights_change_loss(problem.system):
            notes.append("No weights change the loss here, so these minimise the mean response time.")
        elif quickest and report.mean_response_time > _MUCH_SLOWER * quickest:
            notes.append(
                f"The least loss costs a mean response time {report.mean_response_time / quickest:,.0f} "
                "times that of the quickest baseline. To weigh the two, use objective mean with max_loss."
            )
    before = "current" if "current" in gains else "equal"
    if before in gains and (rise := cost_rise(problem.system, gains[before].cost, report.cost)):
        notes.append(f"Against {before} weights, these {rise}.")
    unsure = [
        name
        for name, each in gains.items()
        if each.gain is not None
        and each.gain_half_width_95 is not None
        and abs(each.gain) <= each.gain_half_width_95
    ]
    if unsure:
        notes.append(
            f"The gain over {either(unsure)} weights cannot be told from none: its 95% interval holds 0."
        )
    if not found.converged:
        notes.append("The search stopped before it converged; better weights may exist.")
    return notes
