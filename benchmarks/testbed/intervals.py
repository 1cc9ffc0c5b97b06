"""A sample's figures, with 95% intervals from resampling whole batches (a block bootstrap).

Samples of one pool are resampled alike, so the difference between two is paired on the same jobs.
"""

from dataclasses import dataclass

import numpy as np
from scipy.special import stdtrit

_RESAMPLES = 400


@dataclass(frozen=True)
class Measured:
    values: np.ndarray
    """Of the sample itself, and then of each resample."""
    batches: int
    resolution: float = 0.0
    """The least half-width. Resampling says nothing of an event that was never seen."""

    def __str__(self):
        return f"{self.value:.3g} ± {self.half_width:.2g}"

    @property
    def value(self):
        return float(self.values[0])

    @property
    def half_width(self):
        """Student's, since there are few batches."""
        freedom = self.batches - 1
        error = np.sqrt(self.values[1:].var() * self.batches / freedom)
        return max(float(stdtrit(freedom, 0.975) * error), self.resolution)

    def __sub__(self, other):
        return Measured(self.values - other.values, self.batches, self.resolution)

    def gain_over(self, other):
        """The share of the other's figure that this one saves."""
        return Measured(1 - self.values / other.values, self.batches)


def figures(sample):
    """The mean and p99 of the jobs that were answered, and the share that were not."""
    count = sample.batches.max() + 1
    resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    order = np.argsort(sample.times)[: np.isfinite(sample.times).sum()]
    times, batches, sizes = sample.times[order], sample.batches[order], np.bincount(sample.batches)
    rows = []
    for repeats in (np.ones(count), *resamples):
        weights = repeats[batches]
        below = weights.cumsum()
        p99 = times[np.searchsorted(below, 0.99 * below[-1])]
        rows.append((times @ weights / below[-1], p99, 1 - below[-1] / (repeats @ sizes)))
    mean, p99, loss = np.array(rows).T
    # With no loss among n jobs, the chance of one is below 3 / n (the rule of three).
    return {
        "mean": Measured(mean, count),
        "p99": Measured(p99, count),
        "loss": Measured(loss, count, 3 / sizes.sum()),
    }
