"""The nearest system that analysis can answer. Its best weights are a start for a search on simulation.

Service times with a coefficient of variation v make a queue wait k = (1 + v^2) / 2 times as long as
exponential ones (the Pollaczek-Khinchine formula). Dividing the arrival and service rates by k does the
same, and leaves every load and the length of every outage's backlog as they were. Where no job waits, k is 1.
"""

from dataclasses import replace

import numpy as np

from solver.features import MAX_TABLE_NODES
from solver.model.arrivals import mean_factor, sustained_factor
from solver.node.slots import at_mean_speed, with_fixed_servers
from solver.pool.sharing import has_waiting_room, waiting_factor
from solver.system import MAX_CV, MAX_QUEUE_LIMIT, Node, SharedFailure, Stage, System
from solver.system.checks import MAX_REPAIR_PHASES

_LEAST_REPAIR_CV: float = MAX_REPAIR_PHASES**-0.5


def stand_in(system: System, *, exponential_repairs: bool = False) -> System:
    """A system with the same stages, nodes and weights, and only features that analysis supports.

    Dispatch becomes random, with no delay, retries or timeout. A shared failure becomes an outage of each of
    its nodes alone. Only the weights carry back to `system`: the stand-in's figures are not its figures.

    Args:
        system: Any system. One that analysis already supports comes back equal.
        exponential_repairs: Make every repair exponential, with the same availability and the same mean time
            left, and so the same mean backlog. Analysis is then several times quicker.
    """
    slowing = _variability(system)
    stages = tuple(_stage(stage, system, slowing, exponential_repairs) for stage in system.stages)
    steady = replace(system, stages=stages, shared_failures=(), load_profile=())
    return steady.with_traffic(_steady_factor(system, steady, slowing) / slowing)


def _variability(system: System) -> float:
    """k, averaged over the nodes by speed: they share their arrivals, so they must share it too."""
    each = [waiting_factor(node) if has_waiting_room(node) else 1.0 for node in system.nodes]
    if min(each) == max(each):
        return each[0]
    return float(np.average(each, weights=[node.speed for node in system.nodes]))


def _steady_factor(system: System, steady: System, slowing: float) -> float:
    """The factor that the average job meets, but at most halfway from the mean to the stages' capacity."""
    if not system.load_profile:
        return 1.0
    durations, factors = np.array([(period.duration, period.factor) for period in system.load_profile]).T
    met = min(float(np.average(factors, weights=durations * factors)), sustained_factor(system))
    rates = np.linalg.solve(np.eye(len(system.stages)) - system.transfers.T, system.outside_rates)
    capacities = np.array([sum(node.capacity for node in stage.nodes) for stage in steady.stages])
    mean, full = mean_factor(system), slowing / float((rates / capacities).max())
    return max(min(met, (mean + full) / 2), mean)


def _stage(stage: Stage, system: System, slowing: float, exponential_repairs: bool) -> Stage:
    shared: dict[str, list[SharedFailure]] = {}
    for failure in system.shared_failures:
        for stage_name, name in failure.nodes:
            if stage_name == stage.name:
                shared.setdefault(name, []).append(failure)
    nodes = tuple(
        _exponential_service(_with_outages(node, shared.get(node.name, []), exponential_repairs), slowing)
        for node in stage.nodes
    )
    nodes = tuple(_analysable_speed(node, in_network=not system.is_pool) for node in nodes)
    if stage.strategy == "table" and sum(node.fails for node in nodes) > MAX_TABLE_NODES:
        stage = replace(stage, strategy="selective", routing_table=())
    return replace(
        stage,
        nodes=nodes,
        dispatch="random",
        balancer_count=1,
        detection_delay=0.0,
        retries=0,
        timeout=None,
        refuses_when_all_down=False,
    )


def _analysable_speed(node: Node, *, in_network: bool) -> Node:
    if in_network:
        return at_mean_speed(with_fixed_servers(node))
    return with_fixed_servers(node) if node.fails and node.on_failure != "keep" else node


def _exponential_service(node: Node, slowing: float) -> Node:
    """Each job stands for `slowing` jobs, in the waiting room and in the quota too."""
    limit = node.queue_limit
    if limit is not None and limit > node.servers:
        limit = min(node.servers + max(round((limit - node.servers) / slowing), 1), MAX_QUEUE_LIMIT)
    return replace(
        node,
        service_rate=node.service_rate / slowing,
        service_cv=1.0,
        service_shape=None,
        queue_limit=limit,
        max_rate=node.max_rate and node.max_rate / slowing,
        rate_window=None,
    )


def _with_outages(node: Node, shared: list[SharedFailure], exponential: bool) -> Node:
    """One kind of outage, with the frequency and the first two moments of all the node's kinds together."""
    if shared:
        kinds: list[Node | SharedFailure] = [node, *shared] if node.fails else [*shared]
        rates, means, cvs = np.array([(k.failure_rate, 1 / k.repair_rate, k.repair_cv) for k in kinds]).T
        mean, square = (np.average(moment, weights=rates) for moment in (means, means**2 * (1 + cvs**2)))
        cv = float(np.clip(np.sqrt(max(square / mean**2 - 1, 0.0)), 0.0, MAX_CV))
        node = replace(node, failure_rate=rates.sum(), repair_rate=1 / mean, repair_cv=round(cv, 9))
    if not node.fails:
        return node
    if exponential:
        stretch = (1 + node.repair_cv**2) / 2
        failure_rate, repair_rate = node.failure_rate / stretch, node.repair_rate / stretch
        return replace(node, failure_rate=failure_rate, repair_rate=repair_rate, repair_cv=1.0)
    return replace(node, repair_cv=max(node.repair_cv, _LEAST_REPAIR_CV))
