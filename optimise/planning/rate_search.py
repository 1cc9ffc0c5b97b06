"""Brackets the highest arrival rate at which an optimised figure stays within a bound.

Each trial is a whole optimisation, so they are kept few: the reciprocal of a response time is nearly
linear in the arrival rate, and is 0 at overload, which suits Brent's method.
"""

import math
from dataclasses import dataclass, replace

import scipy

from optimise.driver import weights_change_loss
from optimise.planning.warm_start import optimise_from
from optimise.request import Request, value_in
from optimise.search.objective import NEGLIGIBLE_LOSS
from optimise.work import BALANCED
from solver.errors import ApportionError, Infeasible, Invalid, Unstable
from solver.methods import choose_method
from solver.pool.solution import Measure
from solver.progress import OnProgress, Progress
from solver.report import Report, percentile_name
from solver.simulation.method import SIMULATION
from solver.system import LARGEST_RATE, SMALLEST_RATE, System

# Rates as fractions of capacity.
_LIGHTEST = 1e-7
# A simulation needs jobs to meet the outages, and at this load hardly any waits.
_LIGHTEST_SIMULATED = 0.01
_FAR_BEYOND = 1e3
# Nearer to overload than this, rounding can swamp a solution.
_NEAREST_TO_OVERLOAD = 1 - 1e-5
# Where nodes drop jobs a time can fall as the load rises, so rates are tried from the top down.
_DESCENT = (0.9, 0.75, 0.5, 0.25, 0.1)
_EXACT_PRECISION, _LOSS_PRECISION = 1e-6, 1e-4
# Leaves room for the same optimisation, started elsewhere, to end a hair higher.
_LEAST_ERROR = 1e-8
_WARM_RATIO = 1.3
USUAL_TRIALS = 12


@dataclass(frozen=True)
class Trial:
    rate: float
    report: Report | None = None
    refusal: ApportionError | None = None

    @property
    def overloaded(self) -> bool:
        return isinstance(self.refusal, Unstable)


@dataclass(frozen=True)
class Bracket:
    met: Trial | None
    """The highest rate found to meet the bound."""
    missed: Trial | None
    """The lowest rate tried above that."""


def is_solved_exactly(system: System, request: Request) -> bool:
    """Whether a method with gradients answers, so that no rate will need a simulation."""
    return choose_method(system, request.question) not in (SIMULATION, BALANCED)


def lightest_load(system: System, request: Request) -> float:
    """The share of capacity that stands for no load."""
    is_analysed = is_solved_exactly(system, request) and (system.is_pool or not request.objective_percentiles)
    return _LIGHTEST if is_analysed else _LIGHTEST_SIMULATED


class RateSearch:
    def __init__(
        self, system: System, request: Request, capacity: float, most_loss: float | None, progress: OnProgress
    ) -> None:
        """`most_loss` caps the loss that `optimise` allows by default."""
        self._system, self._progress = system, progress
        # A network's percentiles need a simulation, which is left for the answer alone.
        self._request = request if system.is_pool else replace(request, percentiles=())
        self._capacity, self._most_loss = capacity, most_loss
        self._trials: dict[float, Trial] = {}

    def highest(self, bound: float, ceiling: Trial | None = None) -> Bracket:
        """No rate above that of `ceiling` is tried."""

        def margin(rate: float) -> float:
            return self._margin(self._try(rate, ceiling), bound)

        top = ceiling.rate if ceiling else min(1.001 * self._capacity, LARGEST_RATE)
        while margin(top) >= 0:
            if ceiling or top >= min(_FAR_BEYOND * self._capacity, LARGEST_RATE):
                return self._bracket(bound)
            top = min(top * (1.5 if top < 2 * self._capacity else 10), LARGEST_RATE)
        refusal = self._trials[top].refusal
        if isinstance(refusal, Infeasible):
            # The limits set a ceiling of their own, at which the target may well be met.
            if not (limit := refusal.facts.get("max_arrival_rate")):
                raise refusal
            top = limit
            if margin(top) >= 0:
                return self._bracket(bound)
            refusal = self._trials[top].refusal
        if isinstance(refusal, Unstable) and (limit := refusal.facts.get("max_arrival_rate")):
            top = max(limit * _NEAREST_TO_OVERLOAD, SMALLEST_RATE)
            # Loss stays finite at overload, so it may be met to the very edge.
            if self._request.measure == "loss" and margin(top) >= 0:
                return self._bracket(bound)
            self._trials.setdefault(top, Trial(top, refusal=refusal))

        falls = weights_change_loss(self._system) and self._request.measure != "loss"
        for fraction in (*(_DESCENT if falls else (0.5,)), lightest_load(self._system, self._request)):
            if self._bracket(bound).met:
                break
            margin(max(fraction * top, SMALLEST_RATE))
        found = self._bracket(bound)
        if found.met and found.met.report and found.missed:
            precision = self._precision(found.met.report)
            scipy.optimize.brentq(
                margin, found.met.rate, found.missed.rate, xtol=1e-300, rtol=precision, disp=False
            )
        return self._bracket(bound)

    def _bracket(self, bound: float) -> Bracket:
        met = missed = None
        for _, trial in sorted(self._trials.items(), reverse=True):
            if self._margin(trial, bound) >= 0:
                met = trial
                break
            missed = trial
        return Bracket(met, missed)

    def _precision(self, report: Report) -> float:
        if report.run or report.method == BALANCED.name:
            return self._request.precision
        finest = _LOSS_PRECISION if self._request.measure == "loss" else _EXACT_PRECISION
        return finest if report.error_estimate == 0 else max(self._request.tolerance / 2, finest)

    def _margin(self, trial: Trial, bound: float) -> float:
        """At least 0 where the bound is met even if the report is low by its whole estimated error."""
        report, measure = trial.report, self._request.measure
        if report is None:
            return -1.0
        value = value_in(report, measure)
        value += max(_uncertainty(report, measure), _LEAST_ERROR * value)
        if measure == "loss":
            return math.log(max(bound, NEGLIGIBLE_LOSS) / max(value, NEGLIGIBLE_LOSS / 10))
        return min(bound / value, 1e12) - 1

    def _try(self, rate: float, hint: Trial | None) -> Trial:
        if rate not in self._trials:
            self._progress(
                Progress("Trying arrival rates", len(self._trials), max(USUAL_TRIALS, len(self._trials) + 1))
            )
            try:
                self._trials[rate] = Trial(rate, self._optimise(rate, self._nearby(rate, hint)))
            except (Unstable, Infeasible, Invalid) as refusal:
                if isinstance(refusal, Invalid) and refusal.facts.get("field") != "max_loss":
                    raise
                self._trials[rate] = Trial(rate, refusal=refusal)
        return self._trials[rate]

    def _nearby(self, rate: float, hint: Trial | None) -> Report | None:
        """Far from here the best weights can differ in kind, so the search then starts afresh."""
        solved = [trial for trial in (*self._trials.values(), hint) if trial and trial.report]
        near = [trial for trial in solved if 1 / _WARM_RATIO < trial.rate / rate < _WARM_RATIO]
        return min(near, key=lambda trial: abs(trial.rate - rate)).report if near else None

    def _optimise(self, rate: float, nearby: Report | None) -> Report:
        system = replace(self._system, arrival_rate=rate)
        report = optimise_from(system, self._request, nearby)
        if self._request.max_loss is None and report.loss_probability > (self._most_loss or 1.0):
            return optimise_from(system, replace(self._request, max_loss=self._most_loss), nearby or report)
        return report


def _uncertainty(report: Report, measure: Measure) -> float:
    if report.run is None or report.half_width_95 is None:
        return value_in(report, measure) * (report.error_estimate or 0.0)
    if isinstance(measure, str):
        return report.half_width_95 if measure == "mean" else report.run.loss_half_width_95
    return (report.run.percentile_half_widths_95 or {}).get(percentile_name(measure), 0.0)
