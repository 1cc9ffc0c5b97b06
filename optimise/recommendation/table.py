"""Every set-up measured afresh on the same random numbers: as described, in the surge, and in each outage."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optimise.baselines import Measured, with_gains
from optimise.recommendation.answer import Alternative, Performance
from optimise.recommendation.promise import outage_scenarios
from optimise.recommendation.rules import SetUp, own_weights
from optimise.request import Request, value_in
from optimise.simulated.effort import Effort, seed_for
from optimise.simulated.experiment import Experiment, Sample
from optimise.simulated.scenarios import USUAL, Scenario
from solver.margin import margin
from solver.pool.solution import Measure
from solver.report import Baseline, Report
from solver.simulation.sample import ratio
from solver.system import System

P99 = 99.0
# The outages are many, and their promise has 10% to spare, so their runs are as short as a search's.
_SCENARIO_REPLICATIONS = 4


@dataclass(frozen=True, eq=False)
class Row:
    set_up: SetUp
    usual: Sample | None
    in_surge: Sample | None
    worst_outage: str | None
    in_outage: Sample | None
    is_safe: bool
    is_allowed: bool
    is_confirmed: bool

    @cached_property
    def max_arrival_rate(self) -> float:
        """With all nodes up."""
        rate = margin(self.set_up.system).max_arrival_rate
        return math.inf if rate is None else rate


class Table:
    def __init__(self, around: System, request: Request, surge: float, effort: Effort) -> None:
        self._request, self._surge = request, Scenario(traffic=surge)

        def experiment(purpose: str, jobs: int, replications: int) -> Experiment:
            seed = seed_for(request, purpose)
            return Experiment(around, request, seed, jobs, replications=replications, percentiles=[P99])

        self.long = experiment("table", effort.fresh_jobs, effort.fresh_replications)
        self._short = experiment("scenarios", effort.jobs, _SCENARIO_REPLICATIONS)

    def rows(self, set_ups: Sequence[SetUp], advance: Callable[[int], None]) -> list[Row]:
        self.long.samples([(each.system, USUAL) for each in set_ups])
        rows = []
        for set_up in set_ups:
            rows.append(self._row(set_up, self._short))
            advance(1)
        return rows

    def confirmed(self, row: Row) -> Row:
        """With the verdicts and figures of longer runs than those that it was chosen on.

        Best weights that fail there give way to some nearer the capacity weights, if those pass.
        """
        set_up = row.set_up
        retreats = set_up.rule.retreats(set_up.system) if set_up.weighting == "best" else []
        for system in (set_up.system, *retreats):
            if self._is_safe(each := replace(set_up, system=system), self.long) and each.rule.allows(
                self.long, system
            ):
                return self._row(each, self.long)
        return self._row(set_up, self.long)

    def beside(self, row: Row, chosen: Row) -> tuple[Performance | None, Performance | None]:
        """The row in the surge and in its worst outage, corrected by the longer runs of `chosen`."""
        system, found = chosen.set_up.system, []
        outage = outage_scenarios(row.set_up.system).get(row.worst_outage or "")
        for scenario, sample in ((self._surge, row.in_surge), (outage, row.in_outage)):
            if scenario and sample and not row.is_confirmed:
                rough, fine = (each.sample(system, scenario) for each in (self._short, self.long))
                sample = _levelled(sample, rough, fine.values) if rough and fine else sample
            found.append(_performance(sample))
        return found[0], found[1]

    def _is_safe(self, set_up: SetUp, experiment: Experiment) -> bool:
        if self.long.sample(set_up.system) is None:
            return False
        return all(each.holds(experiment, set_up.system) for each in set_up.rule.promises(set_up.system))

    def _row(self, set_up: SetUp, experiment: Experiment) -> Row:
        system, outages = set_up.system, outage_scenarios(set_up.system)
        usual = self.long.sample(system)
        in_surge, *during = experiment.samples([(system, each) for each in (self._surge, *outages.values())])
        name, worst = max(
            zip(outages, during, strict=True), key=lambda pair: _harm(pair[1]), default=(None, None)
        )
        # The search's race was longer than the short runs, so its verdict stands.
        has_passed = experiment is self._short and set_up.has_passed_race and usual is not None
        is_safe = has_passed or self._is_safe(set_up, experiment)
        is_allowed = has_passed or set_up.rule.allows(experiment, system)
        return Row(set_up, usual, in_surge, name, worst, is_safe, is_allowed, experiment is self.long)


def baselines(rows: Sequence[Row], chosen: Row, report: Report, measure: Measure) -> list[Baseline]:
    """Each row's figures, and what `chosen` gains on it. `report` is that of `chosen`."""
    measured = {}
    for at, row in enumerate(rows):
        sample = _usual(row, chosen, report)
        measured[str(at)] = Measured(row.set_up.system, sample.figures(measure) if sample else None)
    best = _usual(chosen, chosen, report)
    assert best is not None
    return list(with_gains(measured, best.figures(measure)).values())


def alternative(row: Row, baseline: Baseline, chosen: Row, report: Report, table: Table) -> Alternative:
    assert baseline.margin is not None
    usual, (in_surge, in_outage) = _usual(row, chosen, report), table.beside(row, chosen)
    half_width = None
    if usual and usual.jobs:
        # The row was put on the report's level, so it shares the report's error.
        means = usual.replicates["mean"]
        half_width = math.hypot(ratio(means, np.ones(len(means))).half_width, report.half_width_95 or 0.0)
    return Alternative(
        dispatch=row.set_up.rule.dispatch,
        weighting=row.set_up.weighting,
        weights=own_weights(row.set_up.system),
        recommended=row is chosen,
        safe=row.is_safe,
        within_limits=row.is_allowed,
        mean_response_time=baseline.mean_response_time,
        half_width_95=report.half_width_95 if row is chosen else half_width,
        p99=usual.values[P99] if usual else None,
        loss_probability=baseline.loss_probability,
        gain=baseline.gain,
        gain_half_width_95=baseline.gain_half_width_95,
        margin=baseline.margin,
        surge=in_surge,
        worst_outage=row.worst_outage,
        outage=in_outage,
    )


def _harm(sample: Sample | None) -> tuple[float, float]:
    """Loss counts first, in whole percent."""
    return (math.inf, 0.0) if sample is None else (round(sample.values["loss"], 2), sample.values["mean"])


def _performance(sample: Sample | None) -> Performance | None:
    if sample is None:
        return None
    values = sample.values
    return Performance(mean_response_time=values["mean"], p99=values[P99], loss_probability=values["loss"])


def _usual(row: Row, chosen: Row, report: Report) -> Sample | None:
    assert chosen.usual is not None
    reported = {measure: value_in(report, measure) for measure in chosen.usual.values}
    return row.usual and _levelled(row.usual, chosen.usual, reported)


def _levelled(sample: Sample, chosen: Sample, better: Mapping[Measure, float]) -> Sample:
    """Corrected by what the chosen row's run missed `better` figures by, as the rows share random numbers.

    A larger figure is moved by the same amount, and a smaller one in the same proportion.
    """
    if not sample.jobs and sample is not chosen:
        return sample
    values, replicates = {}, {}
    for measure, value in sample.values.items():
        own = chosen.values[measure]
        shift = (better[measure] - own) * (1.0 if value >= own else value / own)
        values[measure] = better[measure] if value == own else value + shift
        replicates[measure] = np.add(sample.replicates[measure], shift)
    return replace(sample, values=values, replicates=replicates)
