"""Merging incidents into outages, and 95% intervals for what is estimated from them."""

import math

import numpy as np
from scipy.special import gammaincinv, stdtrit

from solver.arrays import Floats

_TAIL = 0.025


def merged(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Incidents that overlap or touch are one outage."""
    if not len(starts):
        return starts, ends
    order = np.argsort(starts)
    starts, reach = starts[order], np.maximum.accumulate(ends[order])
    gaps = starts[1:] > reach[:-1]
    return starts[np.r_[True, gaps]], reach[np.r_[gaps, True]]


def mttf_interval(time_up: float, outages: int) -> list[float]:
    """Garwood's interval for a Poisson count, which holds if failures come at random."""
    return (time_up / gammaincinv([outages + 1, outages], [1 - _TAIL, _TAIL])).tolist()


def variability(lengths: Floats) -> float | None:
    return float(lengths.std(ddof=1) / lengths.mean()) if len(lengths) > 1 else None


def mttr_interval(lengths: Floats) -> list[float]:
    """Exact for gamma repairs of known variability.

    A small sample seldom holds the long repairs that matter most, so the variability is taken from the
    top of its own interval; with too few outages for that, it is taken as at least exponential.
    """
    spread = variability_interval(lengths)
    cv = spread[1] if spread else max(variability(lengths) or 1.0, 1.0)
    mean = float(lengths.mean())
    if cv < 1e-6:
        return [mean, mean]
    # A sample's variability is at most the root of its size, where the shape is 1.
    shape = max(len(lengths) / cv**2, 1.0)
    return (mean * shape / gammaincinv(shape, [1 - _TAIL, _TAIL])).tolist()


def variability_interval(lengths: Floats) -> list[float] | None:
    """By the jackknife, on a log scale. It needs four outages."""
    count, cv = len(lengths), variability(lengths)
    if count < 4 or cv is None:
        return None
    if cv < 1e-9:
        return [cv, cv]
    deviations = lengths / lengths.mean() - 1
    squares = np.maximum(deviations @ deviations - deviations**2 * count / (count - 1), 0)
    left_out = np.sqrt(squares / (count - 2)) / np.maximum(1 - deviations / (count - 1), 1e-12)
    error = math.sqrt(count - 1) * left_out.std() / cv
    factor = math.exp(min(stdtrit(count - 1, 1 - _TAIL) * error, 10))
    return [cv / factor, cv * factor]
