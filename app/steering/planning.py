"""The best safe shares for an estimate, by the analysis and the safety check that `recommend` uses."""

import math
from dataclasses import dataclass, replace

import numpy as np

from app.balancers.live import PoolReading
from app.steering.estimation import ASSUMED_CV, Estimate
from app.steering.policy import Policy
from optimise.recommendation.safe_weights import safe_weights
from solver.arrays import Floats, Indices
from solver.errors import Unsupported
from solver.system import Node, System

# Like nodes are analysed once, so this bounds the time that a large pool takes.
_MOST_SPEEDS = 8
# Smaller differences in speed are not worth a weight of their own.
_LEAST_DEVIATION = 0.03
# Nothing is planned on traffic that is known less well than this.
_ROUGHEST_TRAFFIC = 0.15
_WINDOWS_TO_LEARN = 3
# In standard errors.
_OUTLYING = 4.0


@dataclass(frozen=True)
class Plan:
    shares: Floats
    mean: float
    """The mean response time at `shares`, in seconds; infinite if the pool is overloaded."""
    current_mean: float
    restores_safety: bool
    """The current shares fail the safety check, and these pass."""
    saves_jobs: bool
    """The current shares lose more jobs at the nodes' queue limits."""

    @property
    def gain(self) -> float:
        """The part of the current mean that it saves."""
        return 0.0 if math.isinf(self.mean) else 1 - self.mean / self.current_mean


def plan(pool: PoolReading, estimate: Estimate, places: Indices, shares: Floats, policy: Policy) -> Plan:
    """For the nodes at `places` in the reading, which now have these shares.

    Raises:
        Unsupported: There have been too few jobs, or the analysis cannot judge the pool.
        Infeasible: No weights keep within the nodes' quotas.
    """
    known = [estimate.known[place] for place in places]
    if estimate.traffic_deviation > _ROUGHEST_TRAFFIC:
        raise Unsupported("There have been too few jobs to judge by.")
    if estimate.windows < _WINDOWS_TO_LEARN and not all(known):
        raise Unsupported("The nodes' speeds are still being learnt.")
    usual = np.array([1.0 if node is None else node.service_rate for node in known])
    logarithms = np.log(estimate.speeds.rates[places] / usual)
    is_known = np.array([node is not None for node in known])
    for part in filter(np.any, (is_known, ~is_known)):
        logarithms[part] = pooled(logarithms[part], estimate.speeds.deviations[places][part])
    nodes = []
    for place, node, rate, share in zip(places, known, usual * np.exp(logarithms), shares, strict=True):
        servers = int(estimate.servers[place])
        shape = node or Node("", 1.0, servers=servers, service_cv=ASSUMED_CV, service_shape="lognormal")
        nodes.append(replace(shape, name=pool.nodes[place].name, service_rate=rate, weight=share))
    system = System.pool(estimate.traffic, nodes).with_pool_fields(
        dispatch=pool.dispatch, balancer=pool.balancer, balancer_count=policy.balancer_count
    )
    best = safe_weights(system, slow_node=policy.slow_node)
    restores_safety = best.is_safe and not best.current_is_safe
    return Plan(best.weights, best.value, best.current_value, restores_safety, best.current_loses_more)


def pooled(values: Floats, deviations: Floats) -> Floats:
    """Each value replaced by the mean of a group whose differences chance could explain.

    So noise does not give identical nodes different weights. The least uniform group is split where that
    explains most, until every group passes a chi-square test (Scott and Knott 1974).
    """
    precisions = np.maximum(deviations, _LEAST_DEVIATION) ** -2.0

    def residuals(group: Indices) -> Floats:
        return values[group] - np.average(values[group], weights=precisions[group])

    def scores(group: Indices) -> Floats:
        return residuals(group) * np.sqrt(precisions[group])

    def excess(group: Indices) -> float:
        """Above 1 if the group as a whole, or any one member, is beyond chance."""
        squares, freedom = scores(group) ** 2, len(group) - 1
        return max(squares.sum() / (freedom + 2 * math.sqrt(2 * freedom) + 2), squares.max() / _OUTLYING**2)

    def parts(group: Indices) -> list[Indices]:
        standard = scores(group)
        is_outlying = standard * np.sign(standard[np.abs(standard).argmax()]) > _OUTLYING
        if is_outlying.any() and not is_outlying.all() and excess(group[~is_outlying]) <= 1:
            return [group[is_outlying], group[~is_outlying]]
        below, moments = precisions[group].cumsum(), (residuals(group) * precisions[group]).cumsum()
        explained = moments[:-1] ** 2 / (below[:-1] * (below[-1] - below[:-1]))
        return np.split(group, [int(explained.argmax()) + 1])

    groups = [np.argsort(values)]
    while len(groups) < _MOST_SPEEDS and max(excesses := list(map(excess, groups))) > 1:
        groups += parts(groups.pop(int(np.argmax(excesses))))
    means = np.empty(len(values))
    for group in groups:
        means[group] = np.average(values[group], weights=precisions[group])
    return means
