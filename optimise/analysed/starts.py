"""Where a search on analysis begins: the best split of the jobs among queues that never fail.

A node of m servers at load r holds about L(r) = m r + k r^sqrt(2 (m + 1)) / (1 - r) jobs, with
k = (1 + cv^2) / 2 (Sakasegawa, 1977). L is convex, so the least total comes from cutting each node's load
into slices, and taking the slices in order of the jobs that they add for the traffic that they carry.
"""

from collections.abc import Sequence

import numpy as np

from optimise.search.starts import tied_groups
from solver.arrays import Floats
from solver.margin import peak_rates
from solver.model.dispatch import rule_of
from solver.model.distributions import service_distribution
from solver.system import System

# The ends of the slices, closer together toward a load of 1.
_LOADS = 1 - np.linspace(1, 0.03, 80) ** 2
# Traffic beyond this share of the capacity leaves no choice of weights.
_FULLEST = 0.97


def first_weights(pool: System, traffic_factors: Sequence[float]) -> list[Floats]:
    """The best split at each of these factors on the peak traffic."""
    stage = pool.stages[0]
    rule, groups = rule_of(stage), tied_groups(stage)
    if rule.weights_are_order or rule.ignores_weights:
        return []
    speeds = groups.each("capacity")[:, None]
    servers = np.maximum(groups.each("speed") / groups.each("service_rate"), 1.0)[:, None]
    spreads = np.array([(1 + service_distribution(node).cv ** 2) / 2 for node in groups.nodes])[:, None]
    jobs = servers * _LOADS + spreads * _LOADS ** np.sqrt(2 * (servers + 1)) / (1 - _LOADS)
    traffic = np.diff(speeds * _LOADS)
    order = np.argsort(np.diff(jobs) / traffic, axis=None, kind="stable")
    owners = order // traffic.shape[1]
    slices = traffic.ravel()[order] * groups.counts[owners]
    times, found = groups.each("service_rate").max() / groups.each("service_rate"), []
    for factor in dict.fromkeys(traffic_factors):
        rate = min(factor * float(peak_rates(pool)[0]), _FULLEST * slices.sum())
        taken = np.clip(rate - (slices.cumsum() - slices), 0.0, slices)
        sent = np.bincount(owners, taken) / groups.counts
        # A rule that levels jobs over weight needs the jobs as weights, and one that multiplies them by the
        # response time needs that product.
        weights = sent * times ** (rule.levels_queues + rule.remembers_times)
        found.append(weights[groups.membership] / (weights @ groups.counts))
    return found
