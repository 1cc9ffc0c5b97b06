"""Overload that is plain before any run, from each node's load: its mean arrivals over the most it can clear.

Under `random` and `round_robin` the weights settle each node's arrivals. A rule that counts jobs moves work
off a full node, so a set of nodes is overloaded only by the jobs that the rule cannot send elsewhere (Foss
and Chernova, 1998). A load profile counts at its mean factor: a peak leaves a backlog, but it clears.
"""

import math
from dataclasses import dataclass
from itertools import repeat

import numpy as np

from solver import margin
from solver.arrays import Flags, Floats
from solver.errors import Invalid
from solver.model.dispatch import divided_servers, rule_of
from solver.model.distributions import EXPONENTIAL, service_distribution
from solver.network.traffic import carried, sure_survival
from solver.pool import stability
from solver.simulation.engine.outages import exposure, lossy_stages
from solver.simulation.stability import forced_load
from solver.system import Node, Stage, System


@dataclass(frozen=True)
class Capacities:
    """What `check_stable` knows of a system that it does not refuse."""

    saturation: Floats
    """The most that each node can clear per unit time; infinite if it sheds any excess."""
    availability: Floats
    is_proven: bool
    """That the system is stable. If not, only a run can tell."""


def check_stable(system: System, mean_factor: float) -> Capacities:
    """Raises `Unstable` if some node is certainly overloaded."""
    availability, failure_rate = exposure(system)
    stages = [stage for stage in system.stages for _ in stage.nodes]
    saturation = np.array([*map(_saturation_rate, stages, system.nodes, availability, failure_rate)])
    # The shares below take for granted that no shared outage is under way.
    unshared = forced_load.chance_of_no_shared_outage(system)
    ends = np.cumsum([len(stage.nodes) for stage in system.stages])[:-1]
    by_stage = [np.split(each, ends) for each in (saturation, availability, failure_rate)]
    loads, exact = zip(
        *map(_least_loads, repeat(system), system.stages, *by_stage, repeat(unshared)), strict=True
    )

    feeds: Flags = np.count_nonzero(system.transfers, axis=1) > 0
    lossy = feeds & np.array(lossy_stages(system)) if feeds.any() else feeds
    survival = np.array([*map(_least_survival, system.stages, lossy, repeat(unshared))])
    is_exact = all(exact) and not lossy.any()
    visits, others = (
        mean_factor * carried(system, entering, survival)
        for entering in (np.eye(len(loads))[0], np.array([stage.arrival_rate for stage in system.stages]))
    )
    rates, heaviest = visits * system.arrival_rate + others, np.array([load.max() for load in loads])
    if (rates * heaviest < stability.HIGHEST_LOAD).all():
        is_exact = is_exact and all(
            rate * forced_load.load_forced_by_outages(system, stage, *of_nodes) < 1
            for stage, rate, *of_nodes in zip(system.stages, rates, *by_stage[:2], strict=True)
            if rule_of(stage).counts_jobs
        )
        return Capacities(saturation, availability, is_exact or bool(np.isinf(saturation).all()))
    loaded = [(stage, rate * load) for stage, rate, load in zip(system.stages, rates, loads, strict=True)]
    if all(_quota_may_relieve(system, stage, load) for stage, load in loaded):
        return Capacities(saturation, availability, is_proven=False)
    highest = None
    if not any(
        stage.drops_jobs or stage.timeout for stage, on in zip(system.stages, feeds, strict=True) if on
    ):
        spare, used = 1 - others * heaviest, visits * heaviest
        highest = float((spare[used > 0] / used[used > 0]).min()) if (spare > 0).all() else 0.0
    raise stability.overload(loaded, system.arrival_rate, highest)


def _quota_may_relieve(system: System, stage: Stage, loads: Floats) -> bool:
    """Whether every overloaded node has a quota that may refuse enough of its uneven traffic."""
    is_uneven = system.load_profile or system.shared_failures or any(node.fails for node in system.nodes)
    is_uneven = is_uneven or (rule_of(stage).counts_jobs and any(node.degraded for node in stage.nodes))
    overloaded = [
        node for node, load in zip(stage.nodes, loads, strict=True) if load >= stability.HIGHEST_LOAD
    ]
    return all(node.rate_window and is_uneven for node in overloaded)


def _saturation_rate(stage: Stage, node: Node, availability: float, failure_rate: float) -> float:
    """The rate at which jobs would leave the node, served or lost, if there were always more."""
    drops_served = failure_rate and node.on_failure in ("lose_current", "flush")
    drops_waiting = failure_rate and node.on_failure in ("flush", "flush_waiting")
    sheds = node.queue_limit is not None or (drops_served if node.has_unlimited_servers else drops_waiting)
    # Jobs that wait at the balancer are shed by nothing, until timeouts free its count.
    if sheds and (not rule_of(stage).holds_jobs or stage.timeout):
        return math.inf
    rate = node.capacity_when_up
    if drops_served:
        interrupted = service_distribution(node).chance_of_interruption(
            failure_rate * node.usable_servers / rate
        )
        rate = node.usable_servers * failure_rate / interrupted
    rate = max(rate * (1.0 if node.serves_when_down else availability), 1e-100)
    return math.inf if node.rate_window and node.max_rate and node.max_rate < rate else rate


def _least_survival(stage: Stage, loses_midway: bool, unshared: float) -> float:
    if not loses_midway:
        return 1.0
    is_plain = not (rule_of(stage).counts_jobs or stage.detection_delay or stage.timeout)
    return sure_survival(stage) if is_plain and unshared == 1 else 0.0


def _least_loads(
    system: System,
    stage: Stage,
    saturation: Floats,
    availability: Floats,
    failure_rate: Floats,
    unshared: float,
) -> tuple[Floats, bool]:
    """A lower bound on each node's load for one arrival per unit time, and whether it is the true load."""
    rule, fails = rule_of(stage), bool(failure_rate.any())
    detected = math.exp(-stage.detection_delay * failure_rate.sum())
    is_simple = detected == unshared == 1
    if not rule.counts_jobs:
        shares = stability.traffic_shares(stage) if fails or stage.routing_table else stage.weights
        repeats = stage.retries and (stage.timeout or stage.can_lose_jobs)
        interrupted = any(
            node.fails and node.on_failure == "lose_current" and service_distribution(node) != EXPONENTIAL
            for node in stage.nodes
        )
        return shares * unshared * detected / saturation, is_simple and not (repeats or interrupted)

    sheds, saturation = np.isinf(saturation), _with_retried_quotas(stage, saturation, fails)
    used = stage.weights > 0 if not stage.routing_table else np.ones(len(stage.nodes), dtype=bool)
    all_down = math.prod(node.unavailability for node, on in zip(stage.nodes, used, strict=True) if on)
    offered = 1 - (1 - unshared * (1 - all_down)) * (
        not used.all() or not stage.accepts_when_down.any() or stage.refuses_when_all_down
    )
    if rule.holds_jobs:
        portions = divided_servers(stage) / [node.usable_servers for node in stage.nodes]
        # Standbys serve the balancer's queue while the others are down.
        working = np.minimum(saturation, 1e300) * np.where(used, 1.0, 1 - offered)
        pooled = stage.balancer_count * float(np.maximum(portions @ working, 1e-100).min())
    else:
        pooled = float(saturation[used].sum())
    loads = used * offered * detected / pooled * (~sheds if math.isfinite(pooled) else 1.0)
    may_split = forced_load.may_split_capacity(system, stage)
    if forced_load.chooses_among_few(stage) and not sheds.any():
        all_up = margin.unit_loads(stage, margin.all_up(stage))[0] * margin.speeds(stage)
        loads = np.maximum(loads, availability.prod() * all_up / saturation)
    is_exact = not (stage.timeout or stage.routing_table) and not (may_split and sheds.any())
    # What one node refuses, retries send to the others.
    is_exact &= not (stage.retries and sheds.any() and not sheds.all())
    is_pooled = is_simple and used.all() and not (may_split or stage.drops_jobs)
    return loads, is_exact and (not fails or bool(is_pooled))


def _with_retried_quotas(stage: Stage, saturation: Floats, fails: bool) -> Floats:
    """Quotas limit the pool where each refused job is retried until it finds a node that cannot refuse."""
    sheds = np.isinf(saturation)
    only_quotas = all(
        node.rate_window and not node.queue_limit for node, on in zip(stage.nodes, sheds, strict=True) if on
    )
    if fails or not only_quotas or stage.retries < sheds.sum() or sheds[stage.weights > 0].all():
        return saturation
    return np.where(sheds, stage.quotas, saturation)


def check_timeouts(system: System) -> None:
    """Raises `Invalid` if a stage can serve fewer than one job in a billion within its timeout."""
    for stage in system.stages:
        if stage.timeout is not None and not any(
            service_distribution(node).at_hazard(np.array([1e-9]))[0] / node.service_rate <= stage.timeout
            for node in stage.nodes
        ):
            raise Invalid(
                f"{stage.label}: the timeout of {stage.timeout:g} {system.time_unit} is shorter than any "
                "node's service takes, so every job would be lost. Check its unit.",
                field="timeout",
            )
