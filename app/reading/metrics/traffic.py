"""The pool's arrival rate and its daily profile, and each node's share."""

import math
from dataclasses import dataclass

import numpy as np

from app.reading.metrics.history import History
from solver.arrays import Floats, Indices

_DAY, _PERIODS = 86_400.0, 48
# Traffic whose periods all lie within this share of the mean, beyond chance, is steady.
_STEADY = 0.05


@dataclass(frozen=True)
class Traffic:
    rate: float
    profile: list[tuple[float, float]]
    """Durations and factors. Empty if the traffic is steady."""
    is_daily: bool
    """Whether the profile is the mean of several days, from midnight UTC."""
    peak: float
    """The highest factor of any one period, which a mean of days may hide."""
    shares: Floats
    """Of the requests while each node was there and up."""


def read_traffic(history: History) -> Traffic:
    steps = np.flatnonzero(np.isfinite(history.requests).any(axis=0))
    totals, moments = np.nansum(history.requests, axis=0)[steps], (steps - steps[0] + 0.5) * history.step
    span = (steps[-1] - steps[0] + 1) * history.step
    is_daily = span >= 2 * _DAY - 2 * history.step and history.step <= _DAY / _PERIODS
    if is_daily:
        moments, length = moments + history.start + steps[0] * history.step, _DAY / _PERIODS
    else:
        length = history.step * math.ceil(span / history.step / _PERIODS - 1e-9)
    periods = (moments // length).astype(int)
    rate, peak = float(totals.mean()), float(np.nanmax(_means(periods - periods[0], totals)))
    periods = periods % _PERIODS if is_daily else periods
    factors = _means(periods, totals) / rate
    durations = np.full(len(factors), length) if is_daily else np.bincount(periods) * history.step
    kept = np.isfinite(factors)
    is_steady = np.abs(factors[kept] - 1).max() < _STEADY + 3 / math.sqrt(rate * length)
    there = np.isfinite(history.requests) & (history.health != 0)
    own, pool = (
        np.where(there, each, 0).sum(axis=1)
        for each in (history.requests, np.nansum(history.requests, axis=0))
    )
    profile = [] if is_steady else list(zip(durations[kept].tolist(), factors[kept].tolist(), strict=True))
    return Traffic(rate, profile, is_daily, peak / rate, own / np.maximum(pool, 1e-12))


def _means(groups: Indices, values: Floats) -> Floats:
    """NaN for a group with no values."""
    counts = np.bincount(groups)
    return np.where(counts > 0, np.bincount(groups, values) / np.maximum(counts, 1), math.nan)
