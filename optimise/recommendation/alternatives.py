"""The rows of the table as the answer gives them, on the level of the chosen row's report."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from optimise.baselines import gain_of
from optimise.recommendation.answer import Alternative, Performance
from optimise.recommendation.contender import own_weights
from optimise.recommendation.safety import Stress
from optimise.recommendation.table import P99, Row
from optimise.request import value_in
from optimise.simulated.samples import Result, Sample, Unmeasured
from solver.pool.solution import Measure
from solver.prices import cost_of
from solver.report import Report
from solver.simulation.statistics.sample import ratio


def alternatives(
    rows: Sequence[Row], chosen: Row, report: Report, measure: Measure
) -> dict[Row, Alternative]:
    """`report` is that of `chosen`."""
    return {row: _alternative(row, chosen, report, measure) for row in rows}


def _alternative(row: Row, chosen: Row, report: Report, measure: Measure) -> Alternative:
    set_up, usual, best = row.set_up, _levelled(row, chosen, report), _levelled(chosen, chosen, report)
    assert best is not None
    gain, gain_half_width = gain_of(usual.figures(measure), best.figures(measure)) if usual else (None, None)
    is_reported = row.result is chosen.result
    results: dict[str, Result] = {
        "usual": row.result,
        **{name: each.result for name, each in row.stressed.items()},
    }

    def case(stress: Stress) -> str | None:
        return row.stressed[stress].case if stress in row.stressed else None

    cost = cost_of(set_up.system, usual.throughputs.tolist()) if usual else None
    values = usual.values if usual else {}
    error = usual.model_error if usual and not usual.jobs else None
    return Alternative(
        dispatch=set_up.contender.dispatch,
        weighting=set_up.weighting,
        weights=own_weights(set_up.system),
        recommended=row is chosen,
        safe=row.is_safe,
        unsafe_in=sorted(row.failed),
        unsure_in=sorted(row.unsure),
        within_limits=row.is_allowed,
        withheld=set_up.contender.withheld,
        method=report.method if is_reported else usual.method if usual else None,
        error_estimate=report.error_estimate if is_reported else error,
        mean_response_time=values.get("mean"),
        half_width_95=report.half_width_95 if is_reported else _half_width(usual, report),
        p99=values.get(P99),
        loss_probability=values.get("loss"),
        objective_value=values.get(measure),
        cost=report.cost if is_reported else cost,
        gain=gain,
        gain_half_width_95=gain_half_width,
        margin=row.margin,
        surge=_performance(results["surge"]),
        worst_outage=case("outage"),
        outage=_performance(results.get("outage")),
        slowest_case=case("slow"),
        slow=_performance(results.get("slow")),
        unmeasured={name: each for name, each in results.items() if isinstance(each, Unmeasured)},
    )


def _half_width(sample: Sample | None, report: Report) -> float | None:
    """A simulated row was put on the report's level, so it shares the report's error."""
    if not (sample and sample.jobs):
        return None
    means = sample.replicates["mean"]
    return math.hypot(ratio(means, np.ones(len(means))).half_width, report.half_width_95 or 0.0)


def _performance(result: Result | None) -> Performance | None:
    if not isinstance(result, Sample):
        return None
    values = result.values
    return Performance(
        mean_response_time=values["mean"],
        p99=values[P99],
        loss_probability=values["loss"],
        method=result.method,
    )


def _levelled(row: Row, chosen: Row, report: Report) -> Sample | None:
    """Corrected by what the chosen row's run missed the report by, as simulated rows share random numbers.

    A larger figure is moved by the same amount, and a smaller one in the same proportion.
    """
    sample, best = row.usual, chosen.usual
    assert best is not None
    if sample is None or not (sample is best or (sample.jobs and best.jobs)):
        return sample
    values, replicates = {}, {}
    for measure, value in sample.values.items():
        own, reported = best.values[measure], value_in(report, measure)
        shift = (reported - own) * (1.0 if value >= own else value / own)
        values[measure] = reported if value == own else value + shift
        replicates[measure] = sample.replicates[measure] + shift
    return replace(sample, values=values, replicates=replicates)
