"""From an optimised report to a balancer's configuration."""

import math
from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import partial
from itertools import chain

import numpy as np

from app.balancers.pools import Pool, pools_of
from app.balancers.rounding import roundings
from app.balancers.targets import TARGETS, Format, Target
from app.reading.units import format_time
from optimise.weights import as_reported
from solver.arrays import Floats
from solver.errors import Unstable
from solver.evaluation import evaluate
from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import System
from solver.wording import name_some

# The factors by which rounding may worsen the result before another is tried, and before it earns a warning.
_GOOD_ENOUGH, _NOTICEABLE = 1.001, 1.01
_NEGLIGIBLE_LOSS = 1e-9


@dataclass(frozen=True, kw_only=True)
class Export:
    text: str
    media_type: str
    warnings: list[str]
    weights: list[int]
    """In the order of the report's nodes. 0 is a standby."""
    report: Report | None
    """At the rounded weights; None if they overload a node."""


@dataclass(frozen=True)
class _Trial:
    weights: list[list[int]]
    report: Report | None
    worsening: float


def check_exportable(system: System, *, format: Format, name: str | None = None) -> None:
    """Make every refusal that needs no weights, so that it can come before the search."""
    pools_of(system, format, name)


def export(
    system: System,
    report: Report,
    *,
    format: Format,
    name: str | None = None,
    method: str = "auto",
    tolerance: float = 1e-3,
    progress: OnProgress = ignore_progress,
) -> Export:
    """`report` is the optimised one for `system`; its warnings and percentiles are carried over.

    `name` is that of the upstream, backend, DNS record or model group.
    """
    target = TARGETS[format]
    pools, address_warnings = pools_of(system, format, name)
    # A network's percentiles would need a simulation for each rounding.
    percents = [float(key[1:]) for key in report.percentiles or ()] if system.is_pool else []
    solve = partial(evaluate, method=method, tolerance=tolerance, percentiles=percents, progress=progress)
    wanted = _wanted_weights(system, report)
    best = _best_rounding(_without_tables(system), wanted, target, report, solve)
    warnings = [
        *_rounding_warnings(best, target),
        *_behaviour_warnings(system, target),
        target.caveat,
        *address_warnings,
        *_all_down_warnings(system, target),
        *_standby_warnings(pools, wanted, target),
        *report.warnings,
    ]
    weighted = list(zip(pools, best.weights, strict=True))
    return Export(
        text=target.write(weighted, _figures(system, report, best.report), warnings),
        media_type=target.media_type,
        warnings=warnings,
        weights=list(chain(*best.weights)),
        report=best.report,
    )


def _wanted_weights(system: System, report: Report) -> list[Floats]:
    """For each stage. Of a table, a balancer can hold only the row for all nodes up."""
    wanted = []
    for stage in as_reported(system, report).stages:
        weights = [node.weight for node in stage.nodes]
        for row in stage.routing_table:
            if not row.down and any(row.weights.values()):
                weights = [row.weights.get(node.name, 0.0) for node in stage.nodes]
        wanted.append(np.array(weights))
    return wanted


def _without_tables(system: System) -> System:
    stages = (
        replace(stage, strategy="selective", routing_table=()) if stage.strategy == "table" else stage
        for stage in system.stages
    )
    return replace(system, stages=tuple(stages))


def _best_rounding(
    system: System, wanted: list[Floats], target: Target, optimum: Report, solve: Callable[[System], Report]
) -> _Trial:
    trials: list[_Trial] = []
    for weights in map(list, zip(*(roundings(each, target) for each in wanted), strict=True)):
        if any(trial.weights == weights for trial in trials):
            continue
        try:
            rounded = solve(system.with_weights(list(chain(*weights))))
        except Unstable:
            trials.append(_Trial(weights, None, math.inf))
            continue
        trials.append(_Trial(weights, rounded, _worsening(rounded, optimum)))
        if trials[-1].worsening <= _GOOD_ENOUGH:
            break
    return min(trials, key=lambda trial: trial.worsening)


def _worsening(rounded: Report, optimum: Report) -> float:
    """The factor by which the objective or the loss grew: dropping more jobs must not pass for speed."""
    objective = optimum.search.objective if optimum.search else "mean"
    loss = (rounded.loss_probability + _NEGLIGIBLE_LOSS) / (optimum.loss_probability + _NEGLIGIBLE_LOSS)
    if objective == "loss":
        return loss
    if rounded.percentiles and optimum.percentiles and objective in rounded.percentiles:
        return max(loss, rounded.percentiles[objective] / optimum.percentiles[objective])
    return max(loss, rounded.mean_response_time / optimum.mean_response_time)


def _figures(system: System, optimum: Report, rounded: Report | None) -> list[str]:
    """The first is the one to keep where there is little room."""
    time = partial(format_time, time_unit=system.time_unit)
    before = f"({time(optimum.mean_response_time)} before rounding)."
    if rounded is None:
        return [f"Mean response time: unbounded at these weights {before}"]
    figures = [f"Mean response time: {time(rounded.mean_response_time)} {before}"]
    if rounded.percentiles:
        figures.append(", ".join(f"{key}: {time(value)}" for key, value in rounded.percentiles.items()) + ".")
    if rounded.loss_probability:
        lost, lost_before = rounded.loss_probability, optimum.loss_probability
        figures.append(f"Share of jobs lost: {lost:.3g} ({lost_before:.3g} before rounding).")
    rate = f"{system.outside_rates.sum():g}/{system.time_unit}"
    return [*figures, f"Weights by Apportion for jobs arriving at {rate}, by the method {rounded.method}."]


def _rounding_warnings(best: _Trial, target: Target) -> list[str]:
    if best.report is None:
        return [f"Do not use these weights: rounded for {target.title}, they overload a node."]
    if best.worsening > _NOTICEABLE:
        excess = best.worsening - 1
        return [f"{target.title} cannot hold the best weights: the objective or loss is {excess:.1%} worse."]
    return []


def _behaviour_warnings(system: System, target: Target) -> list[str]:
    warnings = []
    if any(stage.strategy == "table" for stage in system.stages):
        warnings.append(
            f"{target.title} has one set of weights, not a table. These are the row for all nodes up, and "
            "the figures are for selective routing. Use strategy=selective for the best single set."
        )
    fixed = (node for stage in system.stages if stage.strategy == "fixed" for node in stage.nodes)
    if any(node.fails and node.accepts_when_down for node in fixed):
        warnings.append(
            f"The strategy fixed holds jobs for a node that is down, but {target.title} sends them to the "
            "others. Use strategy=selective for weights and figures that match it."
        )
    if not system.is_pool:
        warnings.append("Each stage is a separate pool here. Passing jobs between them is up to you.")
    return warnings


def _all_down_warnings(system: System, target: Target) -> list[str]:
    """Only the stage that is most often wholly down is reported."""
    chances = [
        math.prod(node.unavailability for node in stage.nodes)
        for stage in system.stages
        if any(node.accepts_when_down == target.refuses_when_all_down for node in stage.nodes)
        and all(node.fails for node in stage.nodes)
    ]
    if not chances:
        return []
    difference = (
        "refuses jobs, but the described system queues them. Set accepts_when_down to false to match it"
        if target.refuses_when_all_down
        else "still sends jobs to all of them, but some described nodes accept none while down"
    )
    return [f"While every node is down (probability {max(chances):.2g}), {target.title} {difference}."]


def _standby_warnings(pools: list[Pool], wanted: list[Floats], target: Target) -> list[str]:
    standbys = [
        backend.label
        for pool, weights in zip(pools, wanted, strict=True)
        for backend, weight in zip(pool.backends, weights, strict=True)
        if weight == 0
    ]
    if target.has_standbys or not standbys:
        return []
    return [f"{target.title} has no standbys, so a trickle of jobs goes to {name_some('node', standbys)}."]
