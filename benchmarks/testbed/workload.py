"""The jobs and outages that every set-up of a pool is given, drawn with none of the simulator's code.

A run is one turn of a cycle, and warms up on that cycle's end. It has exactly the expected numbers of jobs
and outages, and one job's work from each equally likely slice of the distribution (stratified sampling).
That takes out much of the luck of a short run. Intervals from batches do not know it, and so err wide.
"""

import math
from dataclasses import dataclass

import numpy as np
from scipy.special import ndtri

WARM_UP = 15
# Seconds that hold whole numbers of every pool's bursts, outages and batches.
CYCLE = 120


@dataclass(frozen=True)
class Workload:
    arrivals: np.ndarray
    """Seconds, in order. Those below 0 are the warm-up."""
    work: np.ndarray
    """In mean service times of whichever node does it. A retried job has the same work."""
    outages: dict[str, list[tuple[float, float]]]
    """Each node's, in order and apart."""


def workloads(pool, seconds, seed):
    """One for each copy of the pool."""
    system, random = pool.system, np.random.default_rng(seed)
    jobs = round(system.arrival_rate * _expected(system, seconds)[1][-1])
    found = []
    for work in _work(system, pool.copies * jobs, random).reshape(pool.copies, jobs):
        arrivals = _arrivals(system, seconds, jobs, random)
        last = arrivals > seconds - WARM_UP
        found.append(
            Workload(
                np.concatenate([arrivals[last] - seconds, arrivals]),
                np.concatenate([work[last], work]),
                _outages(system, seconds, random),
            )
        )
    return found


def _expected(system, seconds):
    """The times at which the rate changes, and the integral of its factor up to each."""
    cycle = [(period.duration, period.factor) for period in system.load_profile] or [(seconds, 1)]
    turns = round(seconds / sum(duration for duration, _ in cycle))
    durations, factors = np.array([(0, 0), *cycle * turns]).T
    return durations.cumsum(), (durations * factors).cumsum()


def _arrivals(system, seconds, jobs, random):
    """Given their number, Poisson arrivals are independent, with a density in proportion to the rate."""
    times, integral = _expected(system, seconds)
    return np.interp(np.sort(random.uniform(0, integral[-1], jobs)), integral, times)


def _work(system, jobs, random):
    ((shape, cv),) = {(node.service_shape, node.service_cv) for node in system.nodes}
    chances = (random.permutation(jobs) + random.random(jobs)) / jobs
    if (shape, cv) == (None, 1):
        return -np.log1p(-chances)
    assert shape == "lognormal"
    variance = math.log1p(cv**2)
    return np.exp(math.sqrt(variance) * ndtri(chances) - variance / 2)


def _outages(system, seconds, random):
    causes = [(node, [node.name]) for node in system.nodes if node.fails]
    causes += [(shared, [name for _, name in shared.nodes]) for shared in system.shared_failures]
    spans = {node.name: [] for node in system.nodes}
    for cause, names in causes:
        assert cause.repair_cv == 0
        up, down = 1 / cause.failure_rate, 1 / cause.repair_rate
        # One outage at a random moment of each mean time between failures, from a random phase.
        count = round(seconds / (up + down))
        starts = (np.arange(count) * (up + down) + random.uniform(0, up, count)) + random.uniform(0, seconds)
        starts = np.add.outer(starts % seconds, [-seconds, 0, seconds]).ravel().tolist()
        for name in names:
            spans[name] += [(start, start + down) for start in starts if start > -WARM_UP]
    return {name: _merged(each) for name, each in spans.items()}


def _merged(spans):
    merged = []
    for start, end in sorted(spans):
        if merged and start <= merged[-1][1]:
            merged[-1] = (merged[-1][0], max(end, merged[-1][1]))
        else:
            merged.append((start, end))
    return merged
