"""Rules that count jobs, with the nodes taken as independent (Vvedenskaya et al., 1996; Mitzenmacher, 2001).

Each node is a birth-death process whose arrival rate with n jobs is the traffic times its chance of being
chosen with that n, given the distributions of the others. The distributions are iterated to a fixed point.
One of B balancers sees only about 1 / B of a node's jobs.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from solver.arrays import Floats
from solver.balanced.steady.chains import Chains, Occupancy
from solver.balanced.steady.scores import Scoring, lowest_level
from solver.balanced.steady.split import corrected, smoothing_by_turns
from solver.balanced.steady.state import DOUBT, Situation, Steady
from solver.balanced.steady.waiting import erlang_c, pool_variability, shared_queue

_MOST_ROUNDS = 36
# The iteration ends when the mean jobs change by less than this share.
_SETTLED = 3e-4
# With more jobs than this at a node, a balancer's own share of them tells it all that it needs.
_MOST_THINNED = 600
_CLOCK_STEP = 0.8
_TINY = 1e-100


class _Fit(NamedTuple):
    """Constants that were fitted to simulation."""

    evenness: float
    """How far the split of a node's jobs among the balancers lies from the binomial towards the most even."""
    damping: float
    """Of the effect of variable service times."""
    shared_wait: float
    """The share of one shared queue's wait that independence leaves out."""
    pace: float
    """The share of each round's change that is taken at first."""


_OF_DRAWN, _OF_ALL = _Fit(0.45, 0.8, 0.65, 0.9), _Fit(0.95, 0.5, 1.0, 0.5)
# The share of round robin's smoothing that Envoy's turns keep.
_SPACED_SMOOTHING = 0.67


def by_comparison(situation: Situation, scoring: Scoring) -> Steady:
    """The lowest score wins, of all the nodes or of those drawn."""
    groups, fit = situation.groups, _OF_DRAWN if scoring.draws else _OF_ALL
    guess = scoring.filled(replace(situation, balancers=1))
    if scoring.draws:
        # A node is drawn only so often, and cannot always be avoided.
        guess = np.minimum(guess, groups.jobs_for(situation.rate * groups.shares * scoring.draws) * 2 + 1)
    chains = Chains(situation, _lasts(situation, guess))
    chooser, thinning = (
        _Chooser(chains, scoring),
        _Thinning(chains, situation.balancers, fit.evenness),
    )

    def log_births(chances: Floats) -> Floats:
        return np.log(situation.rate * thinning.back(chooser.chances(thinning.own(chances))) + _TINY)

    slopes = (chains.spread(guess) - chains.jobs) / chains.spread(1 + np.sqrt(guess))
    start = chains.spread(np.log(0.9 * groups.throughputs(guess) + _TINY)) + np.clip(slopes / 2, -1, 0.5)
    occupancy, change = _fixed_point(situation, chains.solve(start), log_births, fit.pace)
    steady = occupancy.steady()
    steady = corrected(situation, steady, np.zeros(len(groups)), fit.damping)
    if not scoring.draws:
        steady = replace(steady, doubts=steady.doubts + _early_waits(situation, scoring, steady))
    return _with_shared_queue(situation, steady, fit.shared_wait, change)


def by_spaced_turns(situation: Situation) -> Steady:
    """Envoy's weighted least request: a node's arrival rate is in proportion to w / (n + 1)."""
    groups, balancers = situation.groups, situation.balancers

    def jobs_at(levels: Floats) -> Floats:
        """Solves X(n) (n / B + 1) = level w, as if the node had plain servers."""
        product = levels * groups.shares * groups.rates.max()
        unsaturated = balancers * (np.sqrt(0.25 + product / (groups.rates * balancers)) - 0.5)
        return np.minimum(np.maximum(unsaturated, balancers * (product / groups.speeds - 1)), situation.room)

    level = groups.level_for(situation.rate, jobs_at, lowest_level(situation))
    load = min(situation.rate / groups.speed, 0.97)
    chains = Chains(situation, _lasts(situation, jobs_at(np.asarray(level)) + 0.5 * balancers / (1 - load)))
    # The mean of 1 / (j + 1), for a binomial j.
    unseen = (1 - 1 / balancers) ** (chains.jobs + 1)
    paces = chains.spread(groups.shares) * (1 - unseen) * balancers / (chains.jobs + 1)
    occupancy = chains.solve(np.log(level * groups.rates.max() * paces + _TINY))
    for _ in range(_MOST_ROUNDS):
        if abs(step := _step_to_rate(situation, occupancy)) < 1e-4:
            break
        occupancy = chains.solve(occupancy.log_births + step)
    steady = occupancy.steady()
    smoothing = _SPACED_SMOOTHING * smoothing_by_turns(situation, steady)
    steady = corrected(situation, steady, smoothing, _OF_DRAWN.damping)
    return _with_shared_queue(situation, steady, _OF_DRAWN.shared_wait, abs(step))


def _early_waits(situation: Situation, scoring: Scoring, steady: Steady) -> Floats:
    """With uneven weights a node queues before the pool is full. Independence understates how often."""
    groups, balancers = situation.groups, situation.balancers
    level = scoring.scores(groups.processors / balancers, groups.shares).min()
    jobs = np.minimum(scoring.jobs_at(level, groups.shares, balancers), groups.processors)
    servers, speed = groups.counts @ jobs, groups.counts @ groups.throughputs(jobs)
    chance = erlang_c(np.asarray(servers), np.asarray(situation.rate / speed))
    return 0.15 * chance * steady.in_service / groups.processors**0.5


def _lasts(situation: Situation, guess: Floats) -> Floats:
    return guess * (1.15 + situation.groups.has_curve) + 4 * np.sqrt(guess) + 6 + min(situation.balancers, 12)


def _step_to_rate(situation: Situation, occupancy: Occupancy) -> float:
    """Newton's step in the logarithm of all the arrival rates, towards a total that is the traffic.

    Multiplying them by e^s tilts p(n) by e^(s n), so a throughput's derivative is its covariance with n.
    """
    chains, chances, counts = occupancy.chains, occupancy.chances, situation.groups.counts
    arrivals = chains.sums(chances * occupancy.births)
    served, jobs = chances * chains.deaths, chains.sums(chances * chains.jobs)
    throughputs = chains.sums(served)
    covariances = np.maximum(chains.sums(served * chains.jobs) - throughputs * jobs, 0.0)
    slope = counts @ (covariances + chances[chains.ends] * arrivals)
    return min(max(float((situation.rate - counts @ arrivals) / (slope + _TINY)), -0.5), 0.5)


def _fixed_point(
    situation: Situation, occupancy: Occupancy, log_births: Callable[[Floats], Floats], pace: float
) -> tuple[Occupancy, float]:
    """Also gives the relative error that is left. The pace is lowered if the rounds swing."""
    chains, counts = occupancy.chains, situation.groups.counts
    jobs, moved, change = np.zeros(len(counts)), np.zeros(len(counts)), 1.0
    wanted = occupancy.log_births
    for _ in range(_MOST_ROUNDS):
        occupancy = chains.solve(occupancy.log_births + _step_to_rate(situation, occupancy))
        before, jobs = jobs, chains.sums(occupancy.chances * chains.jobs)
        if (change := float(counts @ np.abs(jobs - before) / (counts @ jobs))) < _SETTLED * pace:
            break
        if (counts * moved) @ (jobs - before) < -0.5 * counts @ moved**2:
            pace = max(0.7 * pace, 0.1)
        moved = (jobs - before) * before.any()
        wanted = log_births(occupancy.chances)
        occupancy = chains.solve(occupancy.log_births + pace * np.maximum(wanted - occupancy.log_births, -4))
    # The chances of being chosen should add up to 1 with no scaling.
    arrivals = counts @ chains.sums(occupancy.chances * np.exp(wanted))
    return occupancy, change / pace + 0.05 * abs(float(arrivals) / situation.rate - 1)


def _with_shared_queue(situation: Situation, steady: Steady, weight: float, change: float) -> Steady:
    """Independent nodes are never all full at once, so part of the wait at one shared queue is added."""
    groups = situation.groups
    chance, waiting, _ = shared_queue(situation)
    added = weight * waiting * pool_variability(groups, situation.rate) * groups.speeds / groups.speed
    added = np.minimum(added, np.maximum(situation.room - steady.in_service - steady.waiting, 0.0))
    jobs = steady.in_service + steady.waiting
    unqueued = steady.throughputs / groups.rates
    return replace(
        steady,
        waiting=steady.waiting + added,
        wait_chances=1 - (1 - steady.wait_chances) * (1 - weight * chance),
        doubts=steady.doubts + DOUBT * (jobs - unqueued + added) + min(3 * change, 1.0) * jobs,
    )


class _Chooser:
    """The chance that a node is chosen in each of its states."""

    def __init__(self, chains: Chains, scoring: Scoring) -> None:
        self.chains, self.scoring, groups = chains, scoring, chains.groups
        self.shares = chains.spread(np.minimum(groups.shares, 0.999))
        self.counts = chains.spread(groups.counts)
        self.selves = np.minimum(self.counts, 1.0)
        scores = scoring.scores(chains.jobs, self.shares)
        scores[chains.ends[chains.beyond > 0]] = 1e300
        # Rounded, so that 3 / 0.3 ties with 1 / 0.1.
        self.ranks = np.unique((scores.view(np.int64) + 2**19) >> 20, return_inverse=True)[1]

    def chances(self, own: Floats) -> Floats:
        above = self.chains.above(own)
        if not (draws := self.scoring.draws):
            return self._lowest_of_all(own, above)
        shares = self.shares
        tied, worse = self._others(shares * own, shares * above)
        if not self.scoring.distinct:
            level = shares + tied
            return ((level + worse) ** draws - worse**draws) * shares / level
        odds = shares / (1 - shares)
        tied_first, worse_first = self._others(odds * own, odds * above)
        return odds * worse + shares * (worse_first + tied_first)

    def _others(self, own: Floats, above: Floats) -> tuple[Floats, Floats]:
        """The sums of `own` over the other nodes' states with the same score, and with higher ones."""
        by_rank = np.bincount(self.ranks, self.counts * own)
        higher = by_rank.sum() - by_rank.cumsum()
        tied, worse = by_rank[self.ranks] - self.selves * own, higher[self.ranks] - self.selves * above
        return np.maximum(tied, 0.0), np.maximum(worse, 0.0)

    def _lowest_of_all(self, own: Floats, above: Floats) -> Floats:
        """No other node may score less. Ties go by weight, except that idle nodes may take turns."""
        leaving = np.minimum(own / (own + above + _TINY), 1 - 1e-9)
        log_staying = np.log1p(-leaving)
        by_rank = np.bincount(self.ranks, self.counts * log_staying)
        none_lower = (by_rank.cumsum() - by_rank)[self.ranks] - self.selves * np.log(own + above + _TINY)
        some_tie = -np.expm1(np.minimum(by_rank[self.ranks] - self.selves * log_staying, -1e-12))
        claims = np.ones_like(own) if self.scoring.idle_first else self.shares
        rivals = np.bincount(self.ranks, self.counts * claims * leaving)[self.ranks]
        rivals = np.maximum(rivals - self.selves * claims * leaving, 0.0) / some_tie
        chances = np.exp(np.minimum(none_lower, 0.0)) * (1 - some_tie * rivals / (claims + rivals))
        if not self.scoring.offset:
            chances[self.chains.starts] = self._first_of_idle(own[self.chains.starts])
        return chances

    def _first_of_idle(self, idle: Floats) -> Floats:
        """Idle nodes tie whatever their weights, so their tie is worked out in full.

        A draw in proportion to w is a race of exponential clocks. Node k wins with the probability
        integral of w_k exp(-w_k t) prod_j (1 - idle_j + idle_j exp(-w_j t)) dt, over the other nodes j.
        """
        counts, (rung, densities) = self.chains.groups.counts, self._clocks
        logs = np.log1p(-np.minimum(idle, 1 - 1e-12) * rung)
        return (densities * np.exp((logs @ counts)[:, None] - np.minimum(counts, 1.0) * logs)).sum(axis=0)

    @cached_property
    def _clocks(self) -> tuple[Floats, Floats]:
        """At times evenly spaced in their logarithm: P(a clock has rung), and its weight in the integral."""
        shares = np.maximum(self.chains.groups.shares, 1e-30)
        scaled = np.exp(np.arange(-7, 2.5 - np.log(shares.min()), _CLOCK_STEP))[:, None] * shares
        return -np.expm1(-scaled), _CLOCK_STEP * scaled * np.exp(-scaled)


class _Thinning:
    """Between a node's jobs and those of them that one balancer sees."""

    def __init__(self, chains: Chains, balancers: int, evenness: float) -> None:
        self.ends, size = chains.ends[chains.beyond > 0], int(chains.sizes.max())
        self.cells = np.arange(size) < chains.sizes[:, None]
        is_needed = balancers > 1 and size <= _MOST_THINNED
        self.matrix = _own_jobs(balancers, evenness, -(-size // 32) * 32)[:size, :size] if is_needed else None

    def own(self, chances: Floats) -> Floats:
        if self.matrix is None:
            return chances
        # A queue in a last state is so long that every balancer sees it.
        shorter = chances.copy()
        shorter[self.ends] = 0.0
        own = self._times(shorter, self.matrix)
        own[self.ends] = chances[self.ends]
        return own

    def back(self, chosen: Floats) -> Floats:
        if self.matrix is None:
            return chosen
        mean = self._times(chosen, self.matrix.T)
        mean[self.ends] = chosen[self.ends]
        return mean

    def _times(self, values: Floats, matrix: Floats) -> Floats:
        rows = np.zeros(self.cells.shape)
        rows[self.cells] = values
        return (rows @ matrix)[self.cells]


@lru_cache(maxsize=16)
def _own_jobs(balancers: int, evenness: float, size: int) -> Floats:
    """The chance that one balancer has sent the column's number of the row's jobs.

    Each balancer avoids its own jobs, so the split lies between a binomial one and the most even.
    """
    jobs, own = np.arange(size)[:, None], np.arange(size)
    others, log_factorial = np.maximum(jobs - own, 0), scipy.special.gammaln(own + 1)
    logs = log_factorial[jobs] - log_factorial - log_factorial[others]
    logs += others * np.log1p(-1 / balancers) - own * np.log(balancers)
    binomial = np.where((own <= jobs) & (logs > -60), np.exp(np.minimum(logs, 0.0)), 0.0)
    return (1 - evenness) * binomial + evenness * np.maximum(1 - np.abs(own - jobs / balancers), 0.0)
