"""A load profile as a few levels of traffic, and the load that a rule forces on each group."""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.model.arrivals import mean_factor, sustained_factor
from solver.model.dispatch import Rule, TwoChoices
from solver.system import System

# A long profile is cut where these shares of the jobs arrive at lower rates. Waits come from the peaks.
_CUTS = (0.25, 0.5, 0.75, 0.9, 0.97, 0.995)


@dataclass(frozen=True)
class Traffic:
    """Each array has one entry for each level."""

    rates: Floats
    time_shares: Floats
    ages: Floats
    """The mean time for which the traffic has been at this level or above."""
    mean_rate: float
    peak_rate: float
    """The highest that is sustained."""

    @classmethod
    def of(cls, system: System, rate: float) -> "Traffic":
        """`rate` is the pool's arrival rate where the profile's factor is 1."""
        periods = np.array([(each.duration, each.factor) for each in system.load_profile] or [(1.0, 1.0)])
        durations, factors = periods.T
        distinct, levels = np.unique(factors, return_inverse=True)
        if len(distinct) > len(_CUTS) + 1:
            jobs = np.bincount(levels, durations * factors)
            bands = np.searchsorted(_CUTS, (jobs.cumsum() - jobs / 2) / jobs.sum())
            levels = np.unique(bands[levels], return_inverse=True)[1]
        times = np.bincount(levels, durations)
        rates = rate * np.bincount(levels, durations * factors) / times
        ages = np.array([_age(durations, levels >= level) for level in range(len(times))])
        # The lowest level lasts until the traffic rises.
        ages[0] = _age(durations, levels == 0)
        busy = rates > 0
        return cls(
            rates[busy],
            times[busy] / times.sum(),
            ages[busy],
            rate * mean_factor(system),
            rate * sustained_factor(system),
        )


def _age(durations: Floats, inside: np.ndarray) -> float:
    if inside.all():
        return np.inf
    start = int(inside.argmin())
    inside, durations = np.roll(inside, -start), np.roll(durations, -start)
    runs = np.bincount((~inside).cumsum(), durations * inside)
    return float(runs @ runs / (2 * runs.sum()))


def forced_loads(rule: Rule, counts: Floats, weights: Floats, speeds: Floats) -> Floats:
    """`Rule.loads_at` for groups. `counts` is configurations by groups, and holds only the nodes in use."""
    used = counts > 0
    shares = weights / np.maximum(counts @ weights, 1e-300)[:, None]
    if rule.follows_weights:
        return used * shares / speeds
    pooled = used / np.maximum(counts @ speeds, 1e-300)[:, None]
    if not isinstance(rule, TwoChoices):
        return pooled
    order = np.argsort(-weights / speeds)
    counts, shares = counts[:, order], np.minimum(shares[:, order], 1.0)
    inside = (counts * shares).cumsum(axis=1)
    forced = inside**rule.draws
    if rule.distinct:
        odds = counts * shares / np.maximum(1 - shares, 1e-12)
        forced = np.clip(inside * odds.cumsum(axis=1) - (shares * odds).cumsum(axis=1), 0.0, 1.0)
    by_set = forced / np.maximum((counts * speeds[order]).cumsum(axis=1), 1e-300)
    loads = np.empty_like(by_set)
    loads[:, order] = np.maximum.accumulate(by_set[:, ::-1], axis=1)[:, ::-1]
    return np.maximum(pooled, used * loads)
