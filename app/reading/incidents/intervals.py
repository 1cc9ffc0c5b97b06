"""Merging incidents into outages, and 95% intervals for what is estimated from them.

With n outages of mean length m and coefficient of variation c in a time up of T, and G(a, p) the p-quantile
of a gamma distribution of shape a:

    MTTF lies in [T / G(n + 1, 0.975), T / G(n, 0.025)]          (Garwood, Biometrika 28, 1936)
    MTTR lies in [m a / G(a, 0.975), m a / G(a, 0.025)], a = n / c^2   (a mean of gamma variables is gamma)

and c's interval is the jackknife's (Efron and Tibshirani, An Introduction to the Bootstrap, chapter 11).
"""

import math
from typing import Literal

import numpy as np
import scipy

from solver.arrays import Floats

Window = Literal["log", "node"]
"""Whose first row begins the time for which a node was watched."""

_TAIL = 0.025
# About a millisecond. A power of two adds to a Unix time without rounding.
_APART = 2.0**-10


def merged(starts: Floats, ends: Floats) -> tuple[Floats, Floats]:
    """Incidents that overlap or touch are one outage. The answer overwrites the arguments.

    Nothing is open after the k-th end exactly when start k + 1 comes later, so the two sort apart.
    """
    if not len(starts):
        return starts, ends
    starts.sort()
    ends.sort()
    gaps = starts[1:] > ends[:-1]
    count = np.count_nonzero(gaps) + 1
    starts[:count] = starts[np.r_[True, gaps]]
    ends[:count] = ends[np.r_[gaps, True]]
    return starts[:count], ends[:count]


def end_to_end(days: Floats, lengths: Floats) -> Floats:
    """Starts for stops that are known only by their day: in turn from its midnight, and just apart."""
    order = np.argsort(days, kind="stable")
    before = np.r_[0, np.cumsum(lengths[order] + _APART)[:-1]]
    starts = np.empty_like(days)
    starts[order] = np.maximum.accumulate(days[order] - before) + before
    return starts


def mttf_interval(time_up: float, outages: int) -> list[float]:
    """Garwood's interval for a Poisson count, which holds if failures come at random."""
    return (time_up / scipy.special.gammaincinv([outages + 1, outages], [1 - _TAIL, _TAIL])).tolist()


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
    return (mean * shape / scipy.special.gammaincinv(shape, [1 - _TAIL, _TAIL])).tolist()


def variability_interval(lengths: Floats) -> list[float] | None:
    """By the jackknife, on a log scale. It needs four outages."""
    count, cv = len(lengths), variability(lengths)
    if count < 4 or cv is None:
        return None
    if cv < 1e-9:
        return [cv, cv]
    # In place, since a log may hold millions of outages.
    deviations = lengths / lengths.mean() - 1
    left_out = deviations**2 * (-count / (count - 1)) + deviations @ deviations
    np.sqrt(np.maximum(left_out, 0, out=left_out), out=left_out)
    deviations /= 1 - count
    deviations += 1
    left_out /= np.maximum(deviations, 1e-12, out=deviations)
    left_out /= math.sqrt(count - 2)
    error = math.sqrt(count - 1) * left_out.std() / cv
    factor = math.exp(min(scipy.special.stdtrit(count - 1, 1 - _TAIL) * error, 10))
    return [cv / factor, cv * factor]
