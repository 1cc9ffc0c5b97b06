"""What the optimisations of pools, tables and networks share: their goal, and what they say of it."""

from collections.abc import Callable, Sequence
from dataclasses import replace

from optimise.baselines import Figures, with_gains
from optimise.request import Request, value_in
from optimise.search.objective import NEGLIGIBLE_LOSS, Goal
from solver.errors import Invalid
from solver.report import Report, Search
from solver.system import System

# `Goal` allows for rounding past its bound, so it is set this much inside a bound that the user gave.
_INSIDE = 1 - 1e-9
_MUCH_SLOWER = 10


def goal_of(system: System, request: Request, usual_loss: Callable[[], float]) -> Goal:
    """`usual_loss` is that at the capacity weights, or at a stable start if those overload a node."""
    if not system.drops_jobs:
        return Goal("mean" if request.measure == "loss" else request.measure)
    if request.measure == "loss":
        return Goal("loss")
    return Goal(request.measure, usual_loss() if request.max_loss is None else request.max_loss * _INSIDE)


def excess_loss(loss: float, max_loss: float | None) -> float:
    return 0.0 if max_loss is None else max(loss - max(max_loss, NEGLIGIBLE_LOSS) / _INSIDE, 0.0)


def concluded(
    system: System,
    request: Request,
    goal: Goal,
    report: Report,
    baselines: dict[str, Figures | None],
    *,
    converged: bool,
    evaluations: int,
    optimality: float | None,
    warnings: Sequence[str] = (),
) -> Report:
    """The report at the best weights, with the account of the search. Refuses if `max_loss` is not met."""
    if request.max_loss is not None and excess_loss(report.loss_probability, request.max_loss):
        weights = "the capacity weights" if request.search == "capacity" else "the best weights found"
        raise Invalid(
            f"max_loss of {request.max_loss:g} cannot be met: {weights} lose {report.loss_probability:.6g} "
            "of the jobs. Raise max_loss, or use objective loss.",
            field="max_loss",
            least_loss=report.loss_probability,
        )
    notes = [*report.warnings, *warnings]
    if request.search == "capacity":
        notes.append("These weights follow the capacity heuristic; no search was made.")
    elif request.measure == "loss":
        quickest = min((each.mean_response_time for each in baselines.values() if each), default=None)
        if not system.drops_jobs:
            notes.append("No weights change the loss here, so these minimise the mean response time.")
        elif quickest and report.mean_response_time > _MUCH_SLOWER * quickest:
            notes.append(
                f"The least loss costs a mean response time {report.mean_response_time / quickest:,.0f} "
                "times that of the quickest baseline. To weigh the two, use objective mean with max_loss."
            )
    if not converged:
        notes.append("The search stopped before it converged; better weights may exist.")
    value = value_in(report, request.measure)
    search = Search(
        name=request.search,
        converged=converged,
        evaluations=evaluations,
        optimality=optimality,
        objective=request.objective,
        objective_value=value,
        max_loss=goal.max_loss if request.max_loss is None else request.max_loss,
    )
    return replace(report, warnings=notes, baselines=with_gains(baselines, value), search=search)
