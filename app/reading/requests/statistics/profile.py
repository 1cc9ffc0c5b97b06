"""A load profile from arrival times: stretches in which they are Poisson at one rate.

Joining neighbouring stretches, of n1 and n2 arrivals in times t1 and t2, costs the log likelihood

    n1 ln(n1 / t1) + n2 ln(n2 / t2) - (n1 + n2) ln((n1 + n2) / (t1 + t2))

(the fitness of Scargle and others, Studies in astronomical time series analysis VI, 2013). The cheapest are
joined first, up to a threshold. One that is too high smooths bursts away. One that is too low keeps the log's
own noise, to which Poisson arrivals then add theirs. So each log chooses its own: the threshold at which
arrivals drawn from the profile queue as long as the logged ones do.
"""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats

# Some 400 kB of JSON, and well inside what a YAML file may hold.
MOST_PERIODS = 10_000
_MOST_CELLS = 200_000
# The test queue has one server and a constant service time, so that it measures the arrivals alone.
_LOADS = (0.3, 0.5, 0.7, 0.85)
_RUN, _MOST_RUNS, _JOBS_DRAWN = 100_000, 4, 200_000
_LOWEST_THRESHOLD, _STEP = 0.05, 1.2
# A shortfall in queueing that is within this, or within chance, calls for no finer profile.
_CLOSE, _STANDARD_ERRORS = 0.02, 2.5


@dataclass(frozen=True)
class Profile:
    edges: Floats
    counts: Floats
    shortfall: float = 0.0
    """The share by which the test queue is shorter under this profile than under the log."""

    @property
    def durations(self) -> Floats:
        return np.diff(self.edges)

    @property
    def factors(self) -> Floats:
        """With a mean of 1 over time."""
        return self.counts / self.durations * (self.edges[-1] / self.counts.sum())

    def jobs_before(self, moments: Floats) -> Floats:
        return np.interp(moments, self.edges, np.append(0, np.cumsum(self.counts)))

    def moments(self, jobs: Floats) -> Floats:
        """The inverse of `jobs_before`."""
        return np.interp(jobs, np.append(0, np.cumsum(self.counts)), self.edges)


def fit_profile(arrivals: Floats, span: float, tick: float) -> Profile:
    """One stretch if the arrivals are steady.

    Args:
        arrivals: Ascending, from 0 to `span`.
        span: The window's length.
        tick: No stretch is shorter than this.
    """
    profile, threshold = _cells(arrivals, span, tick), _LOWEST_THRESHOLD
    candidates: list[Profile] = []
    # Steady arrivals seldom have a stretch that gains more than the logarithm of their number.
    while threshold < math.log(len(arrivals)) + 4 or not candidates:
        profile, threshold = _joined(profile, threshold), threshold * _STEP
        is_new = not candidates or len(profile.counts) < len(candidates[-1].counts)
        if is_new and len(profile.counts) <= MOST_PERIODS:
            candidates.append(profile)
    test = _TestQueue(arrivals)
    best, (gap, spread) = candidates[-1], test.gap(candidates[-1])
    if gap < -max(_CLOSE, _STANDARD_ERRORS * spread):
        for finer in candidates[-2::-1]:
            finer_gap = test.gap(finer)[0]
            if abs(finer_gap) < abs(gap):
                best, gap = finer, finer_gap
            if finer_gap >= 0:
                break
        return Profile(best.edges, best.counts, -math.expm1(gap))
    # Chance leaves a short stretch or two in some steady logs.
    steady = Profile(best.edges[[0, -1]], best.counts.sum(keepdims=True))
    return steady if abs(test.gap(steady)[0] - gap) < _CLOSE else best


def _cells(arrivals: Floats, span: float, tick: float) -> Profile:
    """The finest profile. Its edges are round numbers."""
    step = max(tick, 10 ** math.floor(math.log10(span / len(arrivals) / 10)))
    inner = np.unique(arrivals[:: len(arrivals) // _MOST_CELLS + 1] // step)
    if tick * len(arrivals) > span / 10:  # A cell that began on a busy tick would thin it over the idle ones.
        inner = np.union1d(inner, inner + 1)
    inner = inner[(inner > 0) & (inner <= span / step - 1)] * step
    before = np.concatenate([[0], np.searchsorted(arrivals, inner), [len(arrivals)]])
    return Profile(np.concatenate([[0], inner, [span]]), np.diff(before).astype(float))


def _fitness(counts: Floats, durations: Floats) -> Floats:
    return counts * np.log(np.maximum(counts, 1) / durations)


def _joined(profile: Profile, threshold: float) -> Profile:
    """Each round joins every pair that costs less than the threshold and than both pairs beside it."""
    edges, counts = profile.edges, profile.counts
    random = np.random.default_rng(0)
    while len(counts) > 1:
        own = _fitness(counts, np.diff(edges))
        costs = own[:-1] + own[1:] - _fitness(counts[:-1] + counts[1:], edges[2:] - edges[:-2])
        costs += 1e-3 * threshold * random.random(len(costs))  # Else a run of ties would take a round each.
        padded = np.concatenate([[np.inf], costs, [np.inf]])
        joins = (costs < threshold) & (costs < padded[:-2]) & (costs <= padded[2:])
        if not joins.any():
            break
        firsts = np.flatnonzero(np.append(True, ~joins))
        edges, counts = np.append(edges[firsts], edges[-1]), np.add.reduceat(counts, firsts)
    return Profile(edges, counts)


class _TestQueue:
    """Compares a profile with the log, on a few runs of arrivals spread over it."""

    def __init__(self, arrivals: Floats) -> None:
        self.mean_gap = max(float(arrivals[-1] - arrivals[0]), 1e-9) / len(arrivals)
        self.length = len(arrivals) if len(arrivals) <= _RUN * _MOST_RUNS else _RUN
        runs = min(len(arrivals) // self.length, _MOST_RUNS)
        self.firsts = np.linspace(0, len(arrivals) - self.length, runs).astype(int)
        self.logged = self.queueing([arrivals[first : first + self.length] for first in self.firsts])
        self.draws = min(max(_JOBS_DRAWN // (runs * self.length), 1), 12)

    def queueing(self, runs: list[Floats]) -> float:
        """ln(mean response time / service time) by Lindley's recursion, averaged over the loads."""
        logs = []
        for load in _LOADS:
            leads = [run / (load * self.mean_gap) - np.arange(self.length) for run in runs]
            logs.append(math.log1p(np.mean([(np.maximum.accumulate(lead) - lead).mean() for lead in leads])))
        return float(np.mean(logs))

    def gap(self, profile: Profile) -> tuple[float, float]:
        """The profile's queueing less the log's, and the spread of one draw."""
        random = np.random.default_rng(0)
        drawn = []
        for _ in range(self.draws):
            steps = np.cumsum(random.exponential(size=(len(self.firsts), self.length + 1)), axis=1)
            jobs = self.firsts[:, None] + self.length * steps[:, :-1] / steps[:, -1:]
            drawn.append(self.queueing(list(profile.moments(jobs))))
        return float(np.mean(drawn)) - self.logged, float(np.std(drawn))
