"""What is known of one set-up in one scenario: its figures, or why there are none.

With x_r and y_r two set-ups' figures in replication r of n, the standard error of log(x / y) is the standard
deviation of x_r / x - y_r / y over the root of n. What the runs have in common cancels in that difference
(common random numbers: Law, Simulation Modeling and Analysis, chapter 11).
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal, Self

import numpy as np

from optimise.baselines import Figures
from optimise.request import value_in
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.report import Report

_UNCANCELLED = 0.6


@dataclass(frozen=True)
class Unmeasured:
    """Why a set-up has no figures."""

    outcome: Literal["overloaded", "undecided"]
    """`undecided` means that a run gave up, which says nothing against the set-up."""
    reason: str
    """The load or the drift that shows the overload, or the budget that ran out."""
    load: float | None = None
    """That of the busiest node, where it shows the overload."""

    @classmethod
    def at_load(cls, load: float) -> Self:
        return cls("overloaded", f"The busiest node is sent {load:.0%} of what it can serve.", load)

    @property
    def is_overload(self) -> bool:
        return self.outcome == "overloaded"


@dataclass(frozen=True, eq=False, kw_only=True)
class Sample:
    values: dict[Measure, float]
    replicates: dict[Measure, Floats]
    """The figures in each replication of a trial. An answer that is not a trial has one."""
    method: str
    throughputs: Floats
    offered_rates: Floats
    """Tries sent to each node per unit time with all up."""
    jobs: int = 0
    """Those that a trial simulated."""
    model_error: float = 0.0
    """Relative, in the mean, where there are no replications to show it."""
    percentile_error: float = 0.0
    is_trusted: bool = True
    """Whether the errors of an analysis, in the times and the loss, are small enough to decide on."""
    is_loss_trusted: bool = True

    @classmethod
    def of_report(cls, report: Report, percentiles: Sequence[float]) -> Self:
        measures: list[Measure] = ["mean", "loss", *percentiles]
        values = {each: value_in(report, each) for each in measures}
        error = report.error_estimate or (report.half_width_95 or 0.0) / report.mean_response_time
        throughputs = np.array([node.throughput for node in report.nodes])
        return cls(
            values=values,
            replicates={each: np.array([value]) for each, value in values.items()},
            method=report.method,
            throughputs=throughputs,
            offered_rates=throughputs,
            model_error=error,
            percentile_error=error,
        )

    def model_error_in(self, measure: Measure) -> float:
        return self.model_error if isinstance(measure, str) else self.percentile_error

    def model_error_beside(self, measure: Measure, other: "Sample") -> float:
        """In the ratio of the two figures. One analysis errs the same way for both, so some of it cancels."""
        return _UNCANCELLED * max(self.model_error_in(measure), other.model_error_in(measure))

    def error(self, measure: Measure, other: "Sample | None" = None, scale: float = 1.0) -> float:
        """The standard error of this figure, less `scale` times the other's. Analysis has none."""
        if not (self.jobs or (other and other.jobs)):
            return 0.0
        differences = self.replicates[measure] - (scale * other.replicates[measure] if other else 0.0)
        if not np.isfinite(differences).all():
            return self.values[measure]
        return float(differences.std(ddof=1)) / math.sqrt(len(differences))

    def error_beside(self, measure: Measure, other: "Sample") -> float:
        """The standard error that bears on which figure is larger. Noise that scales both alike does not."""
        value, others = self.values[measure], other.values[measure]
        scale = value / others if value and others else 1.0
        return self.error(measure, other, scale) / max(scale, 1.0)

    def relative_error(self, measure: Measure, other: "Sample | None" = None) -> float:
        """The standard error of the logarithm of this figure, or of its ratio to the other's."""
        value = self.values[measure]
        if other is None or not other.values[measure]:
            return self.error(measure) / value if value else 0.0
        if not value:
            return other.relative_error(measure)
        return self.error(measure, other, value / other.values[measure]) / value

    def figures(self, measure: Measure) -> Figures:
        return Figures(
            self.values["mean"],
            self.values["loss"],
            self.values[measure],
            loss_half_width_95=2 * self.error("loss"),
            replicates=self.replicates[measure] if self.jobs else None,
            throughputs=self.throughputs,
        )


Result = Sample | Unmeasured


def measured(result: Result | None) -> Sample | None:
    return result if isinstance(result, Sample) else None


def is_overload(result: Result | None) -> bool:
    return isinstance(result, Unmeasured) and result.is_overload


def is_undecided(result: Result | None) -> bool:
    return isinstance(result, Unmeasured) and not result.is_overload
