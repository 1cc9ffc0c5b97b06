"""Every set-up's figures, as described and under each stress, and the verdict of the safety check."""

import math
from collections.abc import Mapping
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

from optimise.analysed.analyst import Analyst
from optimise.recommendation.contender import CASES_IN_A_SEARCH, SetUp
from optimise.recommendation.request import SafeRequest
from optimise.recommendation.safety import SafetyCheck, Stress
from optimise.reporting import bounded_report
from optimise.simulated.effort import Effort, seed_for
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.samples import Result, Sample, Unmeasured, is_undecided, measured
from optimise.simulated.scenarios import MOST_OUTAGES, USUAL, Scenario
from solver.errors import Unstable, Unsupported
from solver.margin import margin
from solver.report import Margin
from solver.system import System

P99 = 99.0
# The advice is tried in so many outages, and with as many slow nodes, where analysis makes that cheap.
_CASES_BY_ANALYSIS, _NODES_FOR_THAT = 40, 100
# Of the checks that analysis leaves in doubt, so many are simulated for a finalist, and for the advice.
_DOUBTS_OF_A_FINALIST, _DOUBTS_OF_THE_ADVICE = 2, 4
# A trial under stress is this many times a search's.
_STRESS_LENGTH = 2
# A set-up whose trial gave up gets a simulation of its own, this precise, with this share of the work.
_DECIDING_PRECISION, _DECIDING_SHARE = 0.05, 0.1


@dataclass(frozen=True)
class Stressed:
    """A set-up in the worst case of one stress."""

    case: str | None
    """The node or shared failure, if the stress has one."""
    result: Result


@dataclass(frozen=True, eq=False)
class Row:
    set_up: SetUp
    result: Result
    stressed: Mapping[Stress, Stressed]
    failed: frozenset[Stress]
    """The stresses under which it fails the safety check."""
    unsure: frozenset[Stress]
    """Those of them where it fails by less than the error of the analysis."""
    undecided: frozenset[Stress]
    """Those under which a run gave up, so that it was judged by its loads alone."""
    is_allowed: bool
    was_simulated: bool = False
    """Whether that was tried. If the run gave up, the figures may still be those of analysis."""

    @property
    def usual(self) -> Sample | None:
        return measured(self.result)

    @property
    def is_safe(self) -> bool:
        return not (self.failed or (isinstance(self.result, Unmeasured) and self.result.is_overload))

    @cached_property
    def margin(self) -> Margin:
        return margin(self.set_up.system)

    @property
    def highest_rate(self) -> float:
        """That which can be sustained, with the outages and within the quotas."""
        rate = self.margin.sustained_arrival_rate
        return math.inf if rate is None else rate


class Table:
    """By analysis if the effort has an analyst, until `simulate_with` is called for the finalists."""

    def __init__(self, around: System, request: SafeRequest, effort: Effort) -> None:
        self._request, self._surge = request, Scenario(traffic=request.surge)
        self.analyst = effort.analyst
        # Percentiles double the cost of an analysis, so the safety check does without them.
        self._tails = Analyst(request, effort.budget, [P99]) if self.analyst else None
        self._runs: tuple[Evaluator, Evaluator] | None = None
        is_cheap = self.analyst and len(around.nodes) <= _NODES_FOR_THAT
        self.most_cases = _CASES_BY_ANALYSIS if is_cheap else MOST_OUTAGES
        """The outages, and the slow nodes, with which the advice is tried."""
        if not self.analyst:
            self.simulate_with(around, effort)

    def simulate_with(self, around: System, effort: Effort) -> None:
        """All runs are on the same random numbers, and on other numbers than any search's."""
        seed, jobs = seed_for(self._request, "scenarios"), _STRESS_LENGTH * effort.jobs
        self._runs = (
            effort.fresh(around, "table", [P99]),
            effort.evaluator(around, seed, jobs, percentiles=[P99]),
        )

    @property
    def evaluator(self) -> Evaluator:
        """The most accurate."""
        found = self._runs[0] if self._runs else self.analyst
        assert found is not None
        return found

    def prepare(self, set_ups: list[SetUp]) -> None:
        """Runs the figures that matter most first, and all at once, while the budget lasts."""
        if self._runs:
            self._runs[0].results([(each.system, USUAL) for each in set_ups])

    def row(self, set_up: SetUp, *, simulates: bool = False, is_advice: bool = False) -> Row:
        """With `is_advice`, the safety check covers more cases, in longer runs."""
        contender, system = set_up.contender, set_up.system
        long, short = self._runs if self._runs and (simulates or not self.analyst) else (None, None)
        judge = self.analyst or (long if is_advice else short)
        assert judge is not None
        most = self.most_cases if is_advice else CASES_IN_A_SEARCH

        def figures(experiment: Evaluator | None, scenario: Scenario) -> Result:
            """Under stress a trusted analysis will do. As described, all finalists are simulated."""
            if self._tails is None:
                assert experiment is not None
                return experiment.result(system, scenario)
            analysed = self._tails.result(system, scenario)
            is_settled = analysed.is_trusted if isinstance(analysed, Sample) else analysed.load is not None
            if experiment is None or (is_settled and scenario is not USUAL):
                return analysed
            result = experiment.result(system, scenario)
            return analysed if is_undecided(result) else result

        result = figures(long, USUAL)
        if is_undecided(result) and (
            set_up.weighting != "equal" or set_up.is_in_use or contender.rule.counts_jobs
        ):
            result = self._decided(system, result)
        stressed: dict[Stress, Stressed] = {"surge": Stressed(None, figures(short, self._surge))}
        for stress, cases in contender.cases(system, most).items():
            during = (self.analyst or short or judge).results([(system, each) for each in cases.values()])
            if cases:
                name = max(zip(cases, during, strict=True), key=lambda pair: _harm(pair[1]))[0]
                stressed[stress] = Stressed(name, figures(short, cases[name]))
        checks = contender.checks(system, most)
        judges = dict.fromkeys(checks, judge)
        if self.analyst and (experiment := self._runs[0] if is_advice and self._runs else short):
            doubts = self.doubts(checks, system)[
                : _DOUBTS_OF_THE_ADVICE if is_advice else _DOUBTS_OF_A_FINALIST
            ]
            judges |= {check: experiment for check in doubts if check.is_decided(experiment, system)}
        failed: set[Stress] = set()
        surely_failed: set[Stress] = set()
        for check, evaluator in judges.items():
            if check.stress not in surely_failed and (excess := check.excess(evaluator, system)) > 0:
                failed.add(check.stress)
                if excess > check.error(evaluator, system):
                    surely_failed.add(check.stress)
        unsure = frozenset(failed - surely_failed)
        undecided = {
            check.stress
            for check in (() if self.analyst else checks)
            if check.stress not in failed and not check.is_decided(judge, system)
        }
        rates = long if long and isinstance(result, Sample) and result.jobs else judge
        if not contender.keeps_quotas_in_surge(rates, system):
            failed.add("surge")
        is_allowed = contender.allows(rates, system)
        return Row(
            set_up,
            result,
            stressed,
            frozenset(failed),
            unsure,
            frozenset(undecided),
            is_allowed,
            long is not None,
        )

    def confirmed(self, row: Row) -> Row:
        """With the verdicts of the whole safety check.

        Best weights that fail it give way to some nearer the capacity weights, if those pass.
        """
        set_up = row.set_up
        simulates = row.was_simulated or not (row.usual and row.usual.is_trusted)
        first = self.row(set_up, simulates=simulates, is_advice=True)
        if set_up.weighting == "best" and (first.failed - row.failed or row.is_allowed > first.is_allowed):
            for system in set_up.contender.retreats(set_up.system):
                nearer = self.row(replace(set_up, system=system), simulates=simulates, is_advice=True)
                if nearer.failed <= row.failed and nearer.is_allowed:
                    return nearer
        return first

    def doubts(self, checks: list[SafetyCheck], system: System) -> list[SafetyCheck]:
        """The checks whose verdict is within the error of the analysis, the likeliest to fail first."""
        assert self.analyst is not None
        excesses = {check: check.excess(self.analyst, system) for check in checks}
        unsure = [check for check in checks if abs(excesses[check]) < check.doubt(self.analyst, system)]
        analyst = self.analyst
        return sorted(unsure, key=lambda check: -excesses[check] - check.error(analyst, system))

    def _decided(self, system: System, undecided: Result) -> Result:
        """A whole simulation adapts its effort, so it can answer where a trial of fixed effort gave up."""
        request = replace(
            self._request,
            precision=max(self._request.precision, _DECIDING_PRECISION),
            work_share=self._request.work_share * _DECIDING_SHARE,
        )
        try:
            with suppress(Unsupported):
                report = bounded_report(system, request, simulates=True)
                return Sample.of_report(report, request.reported_percentiles)
        except Unstable as overload:
            return Unmeasured("overloaded", overload.detail)
        return undecided


def _harm(result: Result) -> tuple[float, float]:
    """An overload counts first, and then loss, in whole percent."""
    if isinstance(result, Unmeasured):
        return (math.inf, result.load or 0.0) if result.is_overload else (-1.0, 0.0)
    return round(result.values["loss"], 2), result.values["mean"]
