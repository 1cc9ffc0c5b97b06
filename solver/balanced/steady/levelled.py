"""Rules that take the lowest score of all, when each node holds several jobs.

The scores then stay close to a common level, so the total N in the pool settles every node's n. N is a
birth-death process whose death rate is the sum of the nodes' throughputs X(n). Departures scatter each n
about its level, more so with several balancers, and X is averaged over that scatter.
"""

from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.balanced.steady.scores import Scoring, lowest_level
from solver.balanced.steady.state import DOUBT, Situation, Steady
from solver.balanced.steady.waiting import pool_variability, shared_queue, wait_variances

# The levels at which N is first looked for, as multiples of the lowest.
_COARSE = 2 ** (np.arange(64) / 1.5)
# The values of N that are summed over, and the logarithm of the least relative probability that counts.
_POINTS, _FAINTEST = 48, 14.0
# Gauss-Hermite quadrature in three points.
_OFFSETS, _CHANCES = np.array([-(3**0.5), 0, 3**0.5])[:, None, None], np.array([1, 4, 1]) / 6
# The variance of n about its level, fitted to simulation. It falls slowly as the nodes grow in number.
_SCATTER, _SCATTER_BY_BALANCER = 0.45, 0.4
# The relative variance of a moving average of times, over their cv^2.
_MEMORY_NOISE = 0.02
_TINY = 1e-200


def by_levels(situation: Situation, scoring: Scoring) -> Steady:
    groups, pool = situation.groups, _Pool(situation, scoring)
    jobs, deaths, chances, full = pool.distribution()
    scattered = pool.scattered(jobs)

    def mean(values: Floats) -> Floats:
        return chances @ np.tensordot(_CHANCES, values, 1)

    throughputs = chances @ deaths + _TINY
    serving = np.minimum(scattered, groups.servers)
    # Summing over a few values of N leaves the flow slightly off.
    scale = situation.rate * (1 - full) / (groups.counts @ throughputs)
    in_service, waiting = mean(serving), mean(scattered - serving)
    spreads = np.zeros(len(groups))
    if groups.curves.size:
        squares = mean(serving**2 / (groups.throughputs(scattered) + _TINY))
        spreads = np.sqrt(np.maximum(squares * throughputs / (in_service**2 + _TINY) - 1, 0.0))
    # Only the queue that forms when all the servers are busy depends on the variability of service.
    shared = min(shared_queue(situation)[1] / float(groups.counts @ waiting + _TINY), 1.0)
    factor = 1 + (pool_variability(groups, situation.rate) - 1) * shared * (1 - min(20 * full, 1.0))
    is_full = (jobs[-1] >= situation.room - 0.5) & situation.refuses
    overflows = groups.speeds * (is_full if is_full.any() else 1.0)
    wait_chances = np.minimum(mean(np.clip(scattered - serving, 0, 1)) * groups.speeds / throughputs, 1.0)
    steady = Steady(
        throughputs=throughputs * scale,
        overflows=overflows * situation.rate * full / (groups.counts @ overflows),
        in_service=in_service * scale,
        waiting=waiting * scale * factor,
        wait_chances=wait_chances,
        wait_variances=wait_variances(groups, wait_chances, waiting / throughputs, is_avoided=True),
        spreads=spreads * groups.has_curve,
        doubts=DOUBT * (in_service + waiting * factor - throughputs / groups.rates),
    )
    return replace(steady, refused=full) if situation.refuses.all() else steady


class _Pool:
    def __init__(self, situation: Situation, scoring: Scoring) -> None:
        self.situation, self.scoring, self.groups = situation, scoring, situation.groups
        groups, balancers = situation.groups, situation.balancers
        nodes = groups.counts.sum()
        self.variance = _SCATTER * balancers * (1 - 1 / nodes) / nodes**0.25 + _SCATTER_BY_BALANCER * (
            balancers - 1
        )
        self.relative_variances = scoring.noise * groups.variances * _MEMORY_NOISE

    def jobs_at(self, levels: Floats) -> Floats:
        jobs = self.scoring.jobs_at(levels[:, None], self.groups.shares, self.situation.balancers)
        # Only a queue_limit stops a node from filling up to the level.
        return np.minimum(jobs, self.groups.limits)

    def scattered(self, jobs: Floats) -> Floats:
        spread = np.sqrt(self.variance + self.relative_variances * jobs**2)
        reach = np.minimum(jobs, self.groups.limits - jobs) / 3**0.5
        return jobs + _OFFSETS * np.minimum(spread, reach)

    def deaths(self, jobs: Floats) -> Floats:
        return np.tensordot(_CHANCES, self.groups.throughputs(self.scattered(jobs)), 1)

    def distribution(self) -> tuple[Floats, Floats, Floats, float]:
        """At each of some values of N: the nodes' jobs and throughputs, and its probability. Then P(full)."""
        situation, groups = self.situation, self.groups
        levels = np.append(0.0, lowest_level(situation) * _COARSE)
        jobs = self.jobs_at(levels)
        totals, most = jobs @ groups.counts, float(groups.counts @ situation.room)
        if not situation.retries and np.isfinite(groups.limits).any():
            # The rule goes on choosing a full node while its score is the lowest, so N stops there.
            is_first = self.scoring.scores(groups.limits / situation.balancers, groups.shares).min()
            most = min(most, float(np.interp(is_first, levels, totals)) + 0.5 * groups.counts.sum())
        most = min(most, totals[-1])
        wanted = np.append(totals[totals < most], most)
        rates = np.interp(wanted, totals, groups.throughputs(jobs) @ groups.counts)
        for _ in range(2):
            wanted = self._bulk(wanted, rates)
            jobs = self.jobs_at(np.interp(wanted, totals, levels))
            deaths = self.deaths(jobs)
            rates = deaths @ groups.counts
            if wanted[-1] - wanted[0] < 40 * np.sqrt(wanted[0]) + _POINTS:
                break
        logs = self._log_chances(wanted, rates)
        density = np.exp(logs - logs.max())
        steps = np.diff(wanted)
        # The trapezoidal rule, with the half of each end's own state that it leaves out.
        chances = density * (np.append(steps, 1.0) + np.append(1.0, steps)) / 2
        full = density[-1] / chances.sum() if wanted[-1] >= most - 1 else 0.0
        return jobs, deaths, chances / chances.sum(), max(float(full), 1 - rates.max() / situation.rate)

    def _log_chances(self, totals: Floats, rates: Floats) -> Floats:
        """log p(N) is the sum of log(rate / X(j)) for j up to N. X is taken as linear between the points."""
        steps = np.diff(totals)
        middles = rates[:-1] + np.diff(rates) * np.minimum((steps + 1) / (2 * steps + _TINY), 1.0)
        return np.append(0.0, np.cumsum(steps * np.log(self.situation.rate / (middles + _TINY))))

    def _bulk(self, totals: Floats, rates: Floats) -> Floats:
        """Whole values of N that span all but the faintest of its distribution, closer where it is lower."""
        fine = np.interp(np.arange(8 * len(totals) - 7) / 8, np.arange(len(totals)), totals)
        logs = self._log_chances(fine, np.interp(fine, totals, rates))
        kept = np.flatnonzero(logs > logs.max() - _FAINTEST)
        low, high = np.floor(fine[max(kept[0] - 1, 0)]), fine[min(kept[-1] + 1, len(fine) - 1)]
        margin = 1 + (0 if logs[-1] == logs.max() else 8 * np.sqrt(low) + 30)
        if margin == 1:
            return np.unique(np.round(np.linspace(low, high, _POINTS)))
        return np.unique(np.round(low - margin + np.geomspace(margin, high - low + margin, _POINTS)))
