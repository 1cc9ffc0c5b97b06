"""Independent replications of one length, and estimates from them."""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

from solver.arrays import Floats
from solver.simulation.model import Model
from solver.simulation.replication import Replication, SparseCounts


@dataclass(frozen=True)
class Estimate:
    value: float
    half_width: float
    """Of a 95% interval."""

    @property
    def relative_half_width(self) -> float:
        return self.half_width / self.value


def ratio(numerators: Floats, denominators: Floats) -> Estimate:
    """The ratio of the sums over replications, whose bias falls with their total length.

    Student's interval is widened by Johnson's (1978) shift for skewness. Rare long outages skew the
    results, and a sample that has had too few of them is both low and narrow.
    """
    count, value = len(numerators), float(numerators.sum() / denominators.sum())
    residuals = (numerators - value * denominators) / denominators.mean()
    spread = float(residuals.std(ddof=1))
    if not spread:
        return Estimate(value, 0.0)
    student = float(stdtrit(count - 1, 0.975))
    skewness = abs(float(np.mean((residuals / spread) ** 3)))
    widened = student + skewness * (2 * student**2 + 1) / (6 * math.sqrt(count))
    return Estimate(value, widened * spread / math.sqrt(count))


class Sample:
    def __init__(self, model: Model, length: int) -> None:
        self.model = model
        self.length = length
        """The work of each replication, warm-up included."""
        self.replications: list[Replication] = []
        self._counts: list[SparseCounts] = []
        self._node_counts = np.zeros((len(model.nodes), model.node_bins.size), np.int64)

    def add(self, replication: Replication, counts: SparseCounts, node_counts: SparseCounts) -> None:
        self.replications.append(replication)
        self._counts.append(counts)
        self._node_counts.ravel()[node_counts.bins] += node_counts.counts

    @property
    def work(self) -> int:
        return self.length * len(self.replications)

    def each(self, name: str) -> np.ndarray:
        """A field of `Replication`, with a row for each."""
        return np.array([getattr(replication, name) for replication in self.replications])

    def by_node(self, name: str) -> Floats:
        """A field of the nodes' tallies, with a row for each replication."""
        return np.array([replication.nodes[name] for replication in self.replications])

    def rates(self, totals: Floats) -> tuple[Floats, Floats]:
        """The totals in each column per unit time, and their standard errors."""
        time = self.each("time")
        rates = totals.sum(axis=0) / time.sum()
        residuals = (totals - np.outer(time, rates)) / time.mean()
        return rates, residuals.std(axis=0, ddof=1) / math.sqrt(len(time))

    @property
    def has_answer(self) -> bool:
        return bool(self.each("response_time").sum() > 0 and self.each("time").sum() > 0)

    def response_time(self) -> Estimate:
        return ratio(self.each("response_time"), self.each("completed"))

    def percentiles(self, percents: Sequence[float]) -> list[Estimate]:
        """Woodruff's intervals: one for the share of jobs below the percentile, turned into times."""
        bins = self.model.bins
        counts = np.zeros(bins.size, np.int64)
        for part in self._counts:
            counts[part.bins] += part.counts
        estimates = []
        for share in np.array(percents) / 100:
            last_bin = np.searchsorted(np.cumsum(counts), share * counts.sum())
            below = np.array([part.counts[part.bins <= last_bin].sum() for part in self._counts])
            doubt = ratio(below, self.each("completed")).half_width
            low, value, high = bins.quantiles(counts, share + np.array([-doubt, 0, doubt])).tolist()
            estimates.append(Estimate(value, max(high - value, value - low, value * bins.relative_width)))
        return estimates

    def node_percentiles(self, node: int, percents: Sequence[float]) -> list[float]:
        return self.model.node_bins.quantiles(self._node_counts[node], np.array(percents) / 100).tolist()
