"""A closer look at one fleet, by the method that `evaluate` would take, with that method's error to spare."""

from contextlib import suppress
from dataclasses import dataclass, replace

from optimise.fleets.calm import Calm, has_outages
from optimise.fleets.goal import NO_LOSS, Goal
from optimise.request import value_in
from optimise.weights import as_reported, best_weights
from optimise.work import in_terms_of_work
from solver.balanced.analysis import estimate
from solver.balanced.method import BALANCED
from solver.defaults import DEFAULT_PRECISION
from solver.errors import Infeasible, Invalid, Unstable
from solver.evaluation import completed
from solver.interface import Method
from solver.methods import choose_method
from solver.report import Report, percentile_name
from solver.simulation import DEFAULT_MAX_JOBS, simulate
from solver.simulation.method import SIMULATION
from solver.system import System

# A search keeps the lucky runs, so a simulated figure must clear the target by this many half-widths.
_HALF_WIDTHS = 1.5
# A run whose interval cannot be trusted is probably low, so it is taken to be at least this uncertain.
_UNTRUSTED = 0.05
# At the default precision: the jobs of one simulation, and of all of them before no more are started.
_JOBS_EACH, _JOBS_IN_ALL = 15_000_000, 30_000_000
# A simulation that saw no outage is repeated with this many times the jobs.
_LONGER = 8
# A simulation too close to call is repeated with this share of its interval.
_FINER = 0.4
# Exact analysis is worth a search for better weights if it misses by less than this, and takes less time.
_NEAR, _QUICK_SECONDS = 1.3, 0.3


@dataclass(frozen=True)
class Verdict:
    system: System
    report: Report | None = None
    """In the surge. None if the fleet is overloaded."""
    value: float = float("inf")
    error: float = 0.0
    loss: float = 1.0
    loss_error: float = 0.0
    """The errors are absolute."""

    def passes(self, goal: Goal) -> bool:
        return self.value + self.error <= goal.target and self.loss + self.loss_error <= goal.max_loss

    def is_too_close(self, goal: Goal) -> bool:
        could = (
            self.value - self.error / 2 <= goal.target and self.loss - self.loss_error / 2 <= goal.max_loss
        )
        return could and not self.passes(goal)


class Referee:
    def __init__(self, goal: Goal) -> None:
        self.goal, self.question = goal, goal.request.question
        self._effort = max((DEFAULT_PRECISION / self.question.precision) ** 2, 0.25)
        self._most_jobs = _JOBS_EACH * self._effort
        self._jobs = 0
        self._runs = 0

    @property
    def is_spent(self) -> bool:
        return self._jobs > _JOBS_IN_ALL * self._effort

    def judge(
        self, system: System, *, may_reweight: bool = False, is_rough: bool = False, is_fine: bool = False
    ) -> Verdict:
        """
        Args:
            system: At the usual traffic.
            may_reweight: A near miss is given the best weights that an exact analysis can find.
            is_rough: The verdict is only for comparison, so one short simulation will do.
            is_fine: Any error to spare costs money, so a simulation is long from the start.
        """
        surged = system.with_traffic(self.goal.surge)
        precision = min(self.question.precision * (2 if is_rough else _FINER if is_fine else 1), 0.5)
        try:
            method = choose_method(surged, self.question)
            if method is SIMULATION:
                verdict = self._simulated(system, precision, 0.2 if is_rough else 1.0)
            else:
                verdict = self._analysed(system, method, may_reweight)
            may_simulate = self.question.method in ("auto", SIMULATION.name) and not is_rough
            for finer in (_FINER, _FINER**2) * may_simulate:
                if verdict.is_too_close(self.goal) and self._can_refine(verdict):
                    verdict = self._simulated(system, finer * precision)
        except Unstable:
            return Verdict(system)
        return verdict

    def _can_refine(self, verdict: Verdict) -> bool:
        """Whether a simulation within the budget would be clearly more precise."""
        report = verdict.report
        if report is None or self.is_spent:
            return False
        return report.run.jobs < self._most_jobs / 3 if report.run else report.method == BALANCED.name

    def usual_report(self, verdict: Verdict) -> Report:
        """At the usual traffic."""
        assert verdict.report is not None
        if self.goal.surge == 1:
            return verdict.report
        system, question = verdict.system, self.question
        if (method := choose_method(system, question)) is SIMULATION:
            return self._simulation(system, question.precision)
        return completed(system, method.solve(system, question), question)

    def _simulated(self, system: System, precision: float, share: float = 1.0) -> Verdict:
        surged = system.with_traffic(self.goal.surge)
        return self._verdict(system, self._simulation(surged, precision, share))

    def _simulation(self, system: System, precision: float, share: float = 1.0) -> Report:
        """It may take this share of the usual jobs."""
        calm = Calm.of(system, self.goal)
        if calm and calm.is_enough and self.question.method == "auto":
            return completed(
                system, calm.with_outages(self._run(calm.system, precision, share)), self.question
            )
        report = self._run(system, precision, share)
        # A short run leaves rare outages out altogether, and would pass a fleet that they fail.
        if has_outages(system) and report.run and not report.run.failures:
            report = calm.with_outages(report) if calm else self._run(system, precision, _LONGER * share)
        return completed(system, report, self.question)

    def _run(self, system: System, precision: float, share: float) -> Report:
        question = self.question
        report = simulate(
            system,
            seed=question.seed + self._runs,
            precision=precision,
            percentiles=question.percentiles,
            max_jobs=int(min(share * self._most_jobs, DEFAULT_MAX_JOBS)),
            mapper=question.mapper,
            progress=question.progress,
        )
        self._runs += 1
        self._jobs += report.run.jobs if report.run else 0
        return in_terms_of_work(report)

    def _analysed(self, system: System, method: Method, may_reweight: bool) -> Verdict:
        goal, surged = self.goal, system.with_traffic(self.goal.surge)
        verdict = self._verdict(system, completed(surged, method.solve(surged, self.question), self.question))
        is_exact = method is not BALANCED and system.is_pool and method.cost(surged) < _QUICK_SECONDS
        if may_reweight and is_exact and not verdict.passes(goal) and verdict.value < _NEAR * goal.target:
            max_loss = None if goal.request.measure == "loss" else goal.max_loss
            with suppress(Infeasible, Invalid):
                report = best_weights(surged, replace(goal.request, max_loss=max_loss, warm_start=True))
                return self._verdict(
                    as_reported(system, report), replace(report, baselines=None, search=None)
                )
        return verdict

    def _verdict(self, system: System, report: Report) -> Verdict:
        measure, run = self.goal.request.measure, report.run
        value, loss = value_in(report, measure), report.loss_probability
        if report.method == BALANCED.name:
            answer = estimate(system.with_traffic(self.goal.surge), self.goal.request.objective_percentiles)
            error = value * (answer.error if measure == "mean" else answer.percentile_error)
            loss_error = answer.loss_error
        elif run and (report.method == SIMULATION.name or not isinstance(measure, str)):
            self._jobs += run.jobs * (report.method != SIMULATION.name)
            widths = run.percentile_half_widths_95 or {}
            width = report.half_width_95 if isinstance(measure, str) else widths.get(percentile_name(measure))
            is_trusted = width is not None and (
                report.error_estimate is not None or report.method != SIMULATION.name
            )
            error = max(_HALF_WIDTHS * (width or 0.0), 0.0 if is_trusted else _UNTRUSTED * value)
            loss_error = _HALF_WIDTHS * run.loss_half_width_95 if loss > NO_LOSS else 0.0
        else:
            relative = _UNTRUSTED if report.error_estimate is None else report.error_estimate
            error, loss_error = relative * value, relative * loss
        return Verdict(system, report, value, loss_error if measure == "loss" else error, loss, loss_error)
