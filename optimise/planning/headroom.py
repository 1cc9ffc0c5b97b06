"""The highest arrival rate at which the best weights meet a target."""

import math
from collections.abc import Sequence
from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from optimise.baselines import baseline_systems
from optimise.driver import as_reported, weights_change_loss
from optimise.planning.rate_search import (
    USUAL_TRIALS,
    Bracket,
    RateSearch,
    Trial,
    is_solved_exactly,
    lightest_load,
)
from optimise.planning.warm_start import with_current_baseline
from optimise.reporting import bounded_report
from optimise.request import DEFAULT_OBJECTIVE, Request, value_in
from solver.defaults import DEFAULT_METHOD, DEFAULT_PRECISION, DEFAULT_SEED, DEFAULT_TOLERANCE
from solver.errors import Infeasible, Invalid, Unstable
from solver.evaluation import completed
from solver.methods import choose_method
from solver.model.arrivals import mean_factor
from solver.network.traffic import carried
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.system import SMALLEST_RATE, System
from solver.wording import rate_text, time_text

# The share of jobs that load may cost when no max_loss is given.
_LOSS_TO_LOAD = 0.01
# The search on time needs some choice of weights left at the highest rate that the loss allows.
_SPARE_LOSS = 1e-5


@dataclass(frozen=True, kw_only=True)
class Headroom(Report):
    """The highest arrival rate that meets the target, and the report at that rate."""

    arrival_rate: float
    feasible: bool
    detail: str


@dataclass(frozen=True, kw_only=True)
class NoHeadroom:
    """No one arrival rate is the highest; detail says why."""

    arrival_rate: None
    feasible: bool
    detail: str
    warnings: list[str]


def headroom(
    system: System,
    *,
    objective: str = DEFAULT_OBJECTIVE,
    target: float,
    method: str = DEFAULT_METHOD,
    tolerance: float = DEFAULT_TOLERANCE,
    percentiles: Sequence[float] = (),
    max_loss: float | None = None,
    max_load: float | None = None,
    survive: bool = False,
    min_share: float | None = None,
    seed: int = DEFAULT_SEED,
    precision: float = DEFAULT_PRECISION,
    has_arrival_rate: bool = True,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Headroom | NoHeadroom:
    """The highest top-level `arrival_rate` at which the best weights keep `objective` within `target`.

    `target` is a time, or a share for the objective `loss`. Without `has_arrival_rate` the system's own rate
    is only a stand-in, and the answer is not compared with it. The other arguments, and the errors, are those
    of `optimise.optimise`; `Infeasible` means that no arrival rate meets the limits.

    Where nodes drop jobs, a time target counts as met only if at most `max_loss` of them are lost. By
    default that is the loss at no load plus 1% (or the share beyond the percentile, if less), or what
    capacity weights lose at the given rate if that is more and the rate is within capacity.
    """
    request = Request.from_arguments(locals(), progress=ignore_progress, work_share=1 / USUAL_TRIALS)
    choose_method(system, request.question)
    if objective == "loss" and not 0 <= target < 1:
        raise Invalid(f"A target on loss must be 0 or more and below 1, not {target:g}.", field="target")
    if objective != "loss" and not 0 < target < math.inf:
        raise Invalid(f"target must be a finite time above 0, not {target:g}.", field="target")
    if objective == "loss" and max_loss is not None:
        target, request = min(target, max_loss), replace(request, max_loss=None)
    return _Headroom(system, request, target, has_arrival_rate, progress).answer()


class _Headroom:
    def __init__(
        self, system: System, request: Request, target: float, has_arrival_rate: bool, progress: OnProgress
    ) -> None:
        self._given_rate = system.arrival_rate if has_arrival_rate else 0.0
        self._system, self._request, self._target, self._progress = system, request, target, progress
        self._capacity = _capacity(system)
        self._max_loss = request.max_loss
        self._bounds_loss = request.measure != "loss" and weights_change_loss(system)
        self._warnings = []
        if any(stage.arrival_rate for stage in system.stages):
            self._warnings.append(
                "Only the top-level arrival_rate varies; the stages' own arrivals stay as given."
            )

    def answer(self) -> Headroom | NoHeadroom:
        request, target = self._request, self._target
        if self._bounds_loss and self._max_loss is None:
            self._max_loss = self._default_max_loss()
        search = self._search(request, self._max_loss if self._bounds_loss else None)
        # The rate that the loss allows may be the edge of overload, where simulation is slowest. One search
        # serves there, as it counts a rate that loses too much as missed.
        is_quick = is_solved_exactly(self._system, request)
        if is_quick and self._bounds_loss and self._max_loss is not None and self._max_loss < 1:
            return self._within_loss(search, self._max_loss)
        return self._conclude(search.highest(target), None)

    def _within_loss(self, search: RateSearch, max_loss: float) -> Headroom | NoHeadroom:
        """First finds the highest rate that the loss allows, then looks below it.

        Minimising loss is slow, and is not needed if the target binds while capacity weights lose little.
        """
        for name in ("capacity", "gradient"):
            on_loss = replace(self._request, objective="loss", search=name, max_loss=None, percentiles=())
            ceiling = self._search(on_loss, None).highest(max_loss * (1 - _SPARE_LOSS))
            if ceiling.met:
                found = search.highest(self._target, ceiling.met)
                if name == "gradient" or (found.met and found.missed):
                    return self._conclude(found, ceiling.missed)
        return self._none(self._describe_miss(on_loss, ceiling.missed, "max_loss", max_loss))

    def _conclude(self, found: Bracket, too_lossy: Trial | None) -> Headroom | NoHeadroom:
        if found.met is None:
            return self._none(self._describe_miss(self._request, found.missed, "the target", self._target))
        beyond = found.missed or too_lossy
        if beyond is None:
            return self._none(
                f"The target is still met at an arrival rate of {self._rate(found.met.rate)}, far beyond "
                "capacity, but only by dropping jobs.",
                feasible=True,
            )
        if isinstance(beyond.refusal, Infeasible):
            return self._found(found.met, "Any more and no weights meet the limits.")
        if beyond.overloaded:
            return self._found(found.met, "The target is met all the way to overload, so leave a margin.")
        if found.missed and found.missed.report:
            return self._found(found.met, "Any more and the target is missed.")
        return self._found(
            found.met, "Any more and too many jobs are lost: max_loss is what limits the rate."
        )

    def _search(self, request: Request, most_loss: float | None) -> RateSearch:
        return RateSearch(self._system, request, self._capacity, most_loss, self._progress)

    def _default_max_loss(self) -> float:
        system = self._system
        light = max(lightest_load(system, self._request) * self._capacity, SMALLEST_RATE)
        stages = tuple(replace(stage, arrival_rate=min(stage.arrival_rate, light)) for stage in system.stages)
        unavoidable = self._loss_at_capacity_weights(replace(system, arrival_rate=light, stages=stages))
        late = [1 - percent / 100 for percent in self._request.objective_percentiles]
        allowed = unavoidable + (1 - unavoidable) * min([_LOSS_TO_LOAD, *late])
        if system.arrival_rate < self._capacity:
            with suppress(Unstable):
                allowed = max(allowed, self._loss_at_capacity_weights(system) * (1 + 2 * _SPARE_LOSS))
        return min(float(f"{allowed:.6g}"), 1.0)

    def _loss_at_capacity_weights(self, system: System) -> float:
        request = replace(self._request, percentiles=(), objective=DEFAULT_OBJECTIVE)
        return bounded_report(baseline_systems(system)["capacity"], request).loss_probability

    def _describe_miss(self, request: Request, missed: Trial | None, what: str, bound: float) -> str:
        assert missed is not None
        if missed.report is None:
            return f"No arrival rate meets {what}, not even {self._rate(missed.rate)}. {missed.refusal}"
        best = self._amount(request, value_in(missed.report, request.measure))
        return (
            f"No arrival rate meets {what} of {self._amount(request, bound)}: even with almost no "
            f"load the best weights give a {request.objective} of {best}."
        )

    def _describe_loss_rule(self) -> str:
        if not self._bounds_loss:
            return ""
        rule = f" A rate counts only if at most {self._max_loss:g} of the jobs are lost"
        if self._request.max_loss is None:
            return f"{rule}, the default for this system; set max_loss to change that."
        return f"{rule}."

    def _none(self, detail: str, *, feasible: bool = False) -> NoHeadroom:
        detail += self._describe_loss_rule()
        return NoHeadroom(arrival_rate=None, feasible=feasible, detail=detail, warnings=self._warnings)

    def _found(self, met: Trial, limit: str) -> Headroom:
        assert met.report is not None
        request, given = self._request, self._given_rate
        system = replace(self._system, arrival_rate=met.rate)
        report = with_current_baseline(system, request, met.report)
        report = completed(
            as_reported(system, report), report, replace(request.question, progress=self._progress)
        )
        report = replace(
            report, warnings=[*self._warnings, *self._outage_warning(report, met.rate), *report.warnings]
        )
        compared = f", {met.rate / given:.3g} times the given {self._rate(given)}" if given else ""
        bound = self._amount(request, self._target)
        detail = (
            f"With the best weights the {request.objective} stays within {bound} up to an arrival rate of "
            f"{self._rate(met.rate)}{compared}. {limit}{self._describe_loss_rule()}"
        )
        return Headroom(arrival_rate=met.rate, feasible=True, detail=detail, **vars(report))

    def _outage_warning(self, report: Report, rate: float) -> list[str]:
        assert report.margin is not None
        lasting = report.margin.max_arrival_rate_one_down
        if lasting is None or lasting >= rate * (1 - 1e-6) or lasting == report.margin.max_arrival_rate:
            return []
        busiest = max(node.utilisation for node in report.nodes)
        return [
            f"This rate does not survive an outage. The busiest node is at {busiest:.0%} load, and "
            f"in the worst single outage these weights take only {self._rate(lasting)}. "
            "Use survive to find a rate that does."
        ]

    def _rate(self, rate: float) -> str:
        return rate_text(rate, self._system.time_unit)

    def _amount(self, request: Request, value: float) -> str:
        return f"{value:.6g}" if request.measure == "loss" else time_text(value, self._system.time_unit)


def _capacity(system: System) -> float:
    """The arrival rate that would fill the narrowest stage."""
    visits = mean_factor(system) * carried(system, np.eye(len(system.stages))[0], None)
    return min(
        float(sum(node.capacity for node in stage.nodes) / each)
        for stage, each in zip(system.stages, visits, strict=True)
        if each > 0
    )
