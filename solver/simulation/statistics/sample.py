"""Independent replications of one design, and estimates from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from solver.arrays import Floats, Indices
from solver.simulation.engine.compiled.layout import LOSS_CAUSES, NODE_TALLY, RUN_TALLY, STAGE_TALLY
from solver.simulation.engine.model import SystemArrays
from solver.simulation.engine.totals import Totals, column
from solver.simulation.rare_events.replication import Replication


@dataclass(frozen=True)
class IntervalEstimate:
    value: float
    half_width: float
    """Of a 95% interval."""

    @property
    def relative_half_width(self) -> float:
        return self.half_width / self.value


def ratio(numerators: Floats, denominators: Floats) -> IntervalEstimate:
    """The ratio of the sums over replications, whose bias falls with their total length.

    Student's interval is widened by Johnson's (1978) shift for skewness. Rare long outages skew the
    results, and a sample that has had too few of them is both low and narrow.
    """
    count, value = len(numerators), float(numerators.sum() / denominators.sum())
    residuals = (numerators - value * denominators) / denominators.mean()
    spread = float(residuals.std(ddof=1))
    if not spread:
        return IntervalEstimate(value, 0.0)
    student = float(scipy.special.stdtrit(count - 1, 0.975))
    skewness = abs(float(np.mean((residuals / spread) ** 3)))
    widened = student + skewness * (2 * student**2 + 1) / (6 * math.sqrt(count))
    return IntervalEstimate(value, widened * spread / math.sqrt(count))


class TotalsTable:
    """Totals with a row for each replication."""

    def __init__(self) -> None:
        self.rows: list[Totals] = []

    def each(self, name: str) -> np.ndarray:
        """A field of `Totals`."""
        return np.array([getattr(row, name) for row in self.rows])

    def of_run(self, name: str) -> Floats:
        return np.array([row.run[0, column(RUN_TALLY, name)] for row in self.rows])

    def by_stage(self, name: str) -> Floats:
        return np.array([row.stages[:, column(STAGE_TALLY, name)] for row in self.rows])

    def by_queue(self, name: str) -> Floats:
        """The nodes, and then the balancers' queues."""
        return np.array([row.nodes[:, column(NODE_TALLY, name)] for row in self.rows])

    def rates(self, totals: Floats) -> tuple[Floats, Floats]:
        """The totals in each column per unit time, and their standard errors."""
        time = self.each("time")
        rates = totals.sum(axis=0) / time.sum()
        residuals = (totals - np.outer(time, rates)) / time.mean()
        return rates, residuals.std(axis=0, ddof=1) / math.sqrt(len(time))


class ReplicationSample(TotalsTable):
    """Its own rows are the sums of its `baseline` and its `episodes`."""

    def __init__(self, model: SystemArrays) -> None:
        super().__init__()
        self.model, self.baseline, self.episodes = model, TotalsTable(), TotalsTable()
        self._histograms: list[tuple[Indices, Floats]] = []
        self._node_counts = np.zeros((model.node_count, model.node_bins.size))

    def add(self, replication: Replication) -> None:
        self.baseline.rows.append(replication.baseline)
        self.episodes.rows.append(replication.episodes)
        self.rows.append(replication.baseline + replication.episodes)
        bins, counts = replication.bins, replication.counts
        own = np.searchsorted(bins, self.model.bins.size)
        self._histograms.append((bins[:own].copy(), counts[:own].copy()))
        self._node_counts.ravel()[bins[own:] - self.model.bins.size] += counts[own:]

    @property
    def work(self) -> int:
        return int(self.each("work").sum())

    @property
    def has_answer(self) -> bool:
        return bool(self.of_run("response_time").sum() > 0 and self.each("time").sum() > 0)

    @property
    def skipping_error(self) -> float:
        """The share by which skipping near full load may have changed the time that jobs wait."""
        return float(self.each("skipping_error").sum() / self.by_queue("job_time").sum())

    def response_time(self) -> IntervalEstimate:
        return ratio(self.of_run("response_time"), self.of_run("completed"))

    def lost(self) -> Floats:
        """Causes by replications."""
        return np.array([self.of_run(cause) for cause in LOSS_CAUSES])

    def departed(self) -> Floats:
        return self.of_run("completed") + self.lost().sum(axis=0)

    def below_percentile(self, percent: float) -> tuple[Floats, Floats]:
        """The pooled histogram, and each replication's jobs up to the end of the percentile's bin."""
        counts = np.zeros(self.model.bins.size)
        for bins, part in self._histograms:
            counts[bins] += part
        last_bin = np.searchsorted(np.cumsum(counts), percent / 100 * counts.sum())
        return counts, np.array([part[bins <= last_bin].sum() for bins, part in self._histograms])

    def percentile(self, percent: float) -> IntervalEstimate:
        """Woodruff's (1952) interval: one for the share of jobs below the percentile, turned into times."""
        counts, below = self.below_percentile(percent)
        reach, bins = ratio(below, self.of_run("completed")).half_width, self.model.bins
        low, value, high = bins.quantiles(counts, percent / 100 + np.array([-reach, 0, reach])).tolist()
        return IntervalEstimate(value, max(high - value, value - low, value * bins.relative_width))

    def node_percentiles(self, node: int, percents: Sequence[float]) -> list[float]:
        return self.model.node_bins.quantiles(self._node_counts[node], np.array(percents) / 100).tolist()
