"""A sample's figures, with 95% intervals from resampling whole batches (a block bootstrap).

Samples of one pool are resampled alike, so the difference between two is paired on the same jobs.
"""

from dataclasses import dataclass, replace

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
    bounds: tuple[float, float] | None = None
    """The interval, where it is not `half_width` either side."""
    risk: float = 0.05
    """The chance that the interval misses the truth."""

    def __str__(self):
        return "{:.3g} ({:.3g} to {:.3g})".format(self.value, *self.interval)

    @property
    def interval(self):
        return self.bounds or (self.value - self.half_width, self.value + self.half_width)

    @property
    def value(self):
        return float(self.values[0])

    @property
    def half_width(self):
        """Student's, since there are few batches."""
        freedom = self.batches - 1
        error = np.sqrt(self.values[1:].var() * self.batches / freedom)
        return max(float(stdtrit(freedom, 1 - self.risk / 2) * error), self.resolution)

    def __sub__(self, other):
        return replace(self, values=self.values - other.values)

    def gain_over(self, other):
        """The share of the other's figure that this one saves."""
        return Measured(1 - self.values / other.values, self.batches, risk=self.risk)


def figures(sample, risk=0.05):
    """The mean and p99 of the jobs that were answered, and the share that were not."""
    count = sample.batches.max() + 1
    resamples = np.random.default_rng(0).multinomial(count, np.full(count, 1 / count), _RESAMPLES)
    is_answered = np.isfinite(sample.times)
    times, batches, sizes = (
        sample.times[is_answered],
        sample.batches[is_answered],
        np.bincount(sample.batches),
    )
    repeats, p99 = np.vstack([np.ones(count), resamples]), np.quantile(times, 0.99)
    answered, total, below = (
        repeats @ np.bincount(batches, each, count) for each in (None, times, times <= p99)
    )
    # Woodruff (1952): an interval for the share below p99, turned into times. It is lopsided where the times
    # have a gap, as they do before a timeout.
    reach = Measured(below / answered, count, risk=risk).half_width
    low, high = np.quantile(times, [0.99 - reach, min(0.99 + reach, 1)]).tolist()
    # With no loss among n jobs, the chance of one is below -ln(risk) / n (the rule of three, at 5%).
    return {
        "mean": Measured(total / answered, count, risk=risk),
        "p99": Measured(np.array([p99]), count, bounds=(low, high), risk=risk),
        "loss": Measured(1 - answered / (repeats @ sizes), count, -np.log(risk) / sizes.sum(), risk=risk),
    }
