"""The highest arrival rate at which the best weights meet a target."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from optimise.baselines import baseline_systems
from optimise.rate_search import LIGHTEST, RateSearch, Trial
from optimise.request import Request, value_in
from optimise.warm_start import with_current_baseline
from solver.errors import Invalid
from solver.evaluation import evaluate
from solver.methods import check_question
from solver.network.traffic import carried
from solver.progress import OnProgress, ignore_progress
from solver.report import Report
from solver.system import SMALLEST_RATE, System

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
    objective: str = "mean",
    target: float,
    method: str = "auto",
    tolerance: float = 1e-3,
    percentiles: Sequence[float] = (),
    max_loss: float | None = None,
    progress: OnProgress = ignore_progress,
) -> Headroom | NoHeadroom:
    """Only the top-level `arrival_rate` varies, and its given value does not affect the answer.

    Where nodes drop jobs, a time target counts as met only if at most `max_loss` of them are lost. That
    is by default what is lost at no load, plus 1% or the share beyond the percentile if that is less.
    """
    request = Request(
        method=method, tolerance=tolerance, percentiles=percentiles, objective=objective, max_loss=max_loss
    )
    check_question(system, method, tolerance, request.reported_percentiles)
    if objective == "loss" and not 0 <= target < 1:
        raise Invalid(f"A target on loss must be 0 or more and below 1, not {target:g}.", field="target")
    if objective != "loss" and not 0 < target < math.inf:
        raise Invalid(f"target must be a finite time above 0, not {target:g}.", field="target")
    return _Question(system, request, target, progress).answer()


class _Question:
    def __init__(self, system: System, request: Request, target: float, progress: OnProgress) -> None:
        self._system, self._request, self._target, self._progress = system, request, target, progress
        self._capacity = _capacity(system)
        self._max_loss = request.max_loss
        self._bounds_loss = request.measure != "loss" and any(node.drops_jobs for node in system.nodes)
        self._warnings = []
        if any(stage.arrival_rate for stage in system.stages):
            self._warnings.append(
                "Only the top-level arrival_rate varies; the stages' own arrivals stay as given."
            )

    def answer(self) -> Headroom | NoHeadroom:
        request, target = self._request, self._target
        if request.measure == "loss" and request.max_loss is not None:
            target = self._target = min(target, request.max_loss)
        by_loss = None
        if self._bounds_loss:
            if self._max_loss is None:
                self._max_loss = self._default_max_loss()
            losses = self._search(replace(request, objective="loss", max_loss=None, percentiles=()), None)
            if self._max_loss < 1:
                by_loss = losses.highest(self._max_loss * (1 - _SPARE_LOSS))
                if by_loss.met is None:
                    return self._none(self._describe_miss(losses, by_loss.missed, "max_loss", self._max_loss))
        search = self._search(request, self._max_loss if self._bounds_loss else None)
        found = search.highest(target, by_loss.met if by_loss and by_loss.missed else None)
        if found.met is None:
            return self._none(self._describe_miss(search, found.missed, "the target", target))
        if found.missed is None and not (by_loss and by_loss.missed):
            return self._none(
                f"The target is still met at an arrival rate of {self._rate(found.met.rate)}, far beyond "
                "capacity, but only by dropping jobs. Give a lower max_loss.",
                feasible=True,
            )
        return self._found(found.met, self._describe_limit(found.missed, by_loss and by_loss.missed))

    def _search(self, request: Request, most_loss: float | None) -> RateSearch:
        return RateSearch(self._system, request, self._capacity, most_loss, self._progress)

    def _default_max_loss(self) -> float:
        request = self._request
        rate = max(LIGHTEST * self._capacity, SMALLEST_RATE)
        stages = tuple(
            replace(stage, arrival_rate=stage.arrival_rate and max(LIGHTEST * stage.arrival_rate, rate))
            for stage in self._system.stages
        )
        idle = baseline_systems(replace(self._system, arrival_rate=rate, stages=stages))["capacity"]
        unavoidable = evaluate(idle, method=request.method, tolerance=request.tolerance).loss_probability
        late = [1 - percent / 100 for percent in request.objective_percentiles]
        return float(f"{unavoidable + (1 - unavoidable) * min([_LOSS_TO_LOAD, *late]):.6g}")

    def _describe_limit(self, missed: Trial | None, missed_on_loss: Trial | None) -> str:
        beyond = missed or missed_on_loss
        assert beyond is not None
        if beyond.overloaded:
            return "The target is met all the way to overload, so leave a margin."
        if missed and missed.report:
            return "Any more and the target is missed."
        return "Any more and too many jobs are lost: it is max_loss that limits the rate."

    def _describe_miss(self, search: RateSearch, missed: Trial | None, what: str, bound: float) -> str:
        assert missed is not None
        if missed.report is None:
            return f"No arrival rate meets {what}, not even {self._rate(missed.rate)}. {missed.refusal}"
        best = self._figure(search.request, value_in(missed.report, search.request.measure))
        return (
            f"No arrival rate meets {what} of {self._amount(search.request, bound)}: even with almost no "
            f"load the best weights give {best}."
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
        request, given = self._request, self._system.arrival_rate
        report = with_current_baseline(replace(self._system, arrival_rate=met.rate), request, met.report)
        report = replace(report, warnings=[*self._warnings, *report.warnings])
        compared = f", {met.rate / given:.3g} times the given {self._rate(given)}" if given else ""
        detail = (
            f"The best weights hold {self._figure(request, self._target)} or less up to an arrival rate of "
            f"{self._rate(met.rate)}{compared}. {limit}{self._describe_loss_rule()}"
        )
        return Headroom(arrival_rate=met.rate, feasible=True, detail=detail, **vars(report))

    def _rate(self, rate: float) -> str:
        return f"{rate:.6g}/{self._system.time_unit}"

    def _amount(self, request: Request, value: float) -> str:
        return f"{value:.6g}" if request.measure == "loss" else f"{value:.6g} {self._system.time_unit}"

    def _figure(self, request: Request, value: float) -> str:
        return f"a {request.objective} of {self._amount(request, value)}"


def _capacity(system: System) -> float:
    """The arrival rate that would fill the narrowest stage."""
    visits = carried(system, np.eye(len(system.stages))[0], None)
    return min(
        float(sum(node.capacity for node in stage.nodes) / each)
        for stage, each in zip(system.stages, visits, strict=True)
        if each > 0
    )
