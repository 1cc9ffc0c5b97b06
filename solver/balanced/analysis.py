"""The analysis of a `System` that is one pool."""

import math
from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solver.arrays import Floats, Indices
from solver.balanced.answer import Estimate
from solver.balanced.pool import Pool
from solver.balanced.steady.models import MODELS
from solver.balanced.traffic import Traffic
from solver.errors import Unsupported
from solver.model.dispatch import rule_of
from solver.system import Node, Stage, System

# The most jobs that the distinct nodes may hold at full load, added up.
_MOST_STATES = 2_000_000
_MOST_SLOWED = 6
_MOST_POOLS = 256


def obstacle(system: System) -> str | None:
    """Why the analysis cannot judge this system at all, or None if it can."""
    if not system.is_pool:
        return "It analyses one pool, and this system has stages."
    if reason := stage_obstacle(system.stages[0], system.nodes, bool(system.shared_failures)):
        return reason
    if sum(_states(node) for node in system.nodes) > _MOST_STATES and (
        sum(map(_states, {node.behaviour for node in system.nodes})) > _MOST_STATES
    ):
        return "The pool has too many different nodes with many servers."
    return None


def stage_obstacle(stage: Stage, nodes: Sequence[Node], has_shared_failures: bool) -> str | None:
    """As `obstacle`, for these nodes behind the stage's balancer."""
    rule = rule_of(stage)
    if type(rule) not in MODELS:
        return f"It has no model of the dispatch {stage.dispatch}."
    if stage.strategy == "table":
        return "It cannot follow a routing table."
    if stage.strategy == "fixed" and any(
        node.accepts_when_down and (node.fails or has_shared_failures) for node in nodes
    ):
        return (
            "It cannot follow the strategy fixed, under which jobs go on being sent to a node that is down."
        )
    if any(node.rate_window for node in nodes):
        return "It cannot model a quota that refuses jobs (rate_window)."
    if rule.holds_jobs and any(node.shares_processors for node in nodes):
        return "It cannot model first_free on nodes whose jobs slow each other down."
    return None


def _states(node: Node) -> float:
    return min(node.speed / node.service_rate, 40_000) + 20


class Analysis:
    """A pool under its own rule, prepared so that many weights can be tried on it cheaply."""

    def __init__(self, system: System) -> None:
        """Raises `Unsupported` if there is an `obstacle`."""
        if reason := obstacle(system):
            raise Unsupported(f"The method balanced does not apply. {reason} Use auto.", field="method")
        self.system, self.stage = system, system.stages[0]
        self._traffic = Traffic.of(system, float(system.outside_rates[0]))
        stopped = [{name for _, name in failure.nodes} for failure in system.shared_failures]
        labels: dict[object, int] = {}
        self._exposed = [tuple(node.name in names for names in stopped) for node in system.nodes]
        keys = zip((node.behaviour for node in system.nodes), self._exposed, strict=True)
        self.kinds: Indices = np.array([labels.setdefault(key, len(labels)) for key in keys])
        """A label for each node, which is the same for nodes that are interchangeable."""
        self._are_all_apart = len(labels) == len(self.kinds) or rule_of(self.stage).weights_are_order
        self._pools: dict[bytes, tuple[Pool, Indices]] = {}

    def at(
        self,
        weights: Sequence[float] | Floats,
        percentiles: Sequence[float] = (),
        *,
        traffic: float = 1.0,
        slowed: tuple[int, float] | None = None,
        outages: bool = True,
    ) -> Estimate:
        """The pool at these weights. An overload gives an estimate that is not `is_stable`.

        Args:
            weights: One for each node, at any scale. 0 makes a standby.
            percentiles: Of the response time, such as `(50, 99)`.
            traffic: Multiplies the arrival rate.
            slowed: The index of a node, and the share of its speed at which it runs unseen.
            outages: If false, all nodes stay up and have no slow spells.
        """
        given = np.asarray(weights, dtype=float)
        labels = self._labels(given, None if slowed is None else slowed[0])
        pool, firsts = self._pool(labels)
        if slowed is not None:
            pool = pool.slowed(int(labels[slowed[0]]), slowed[1])
        answer = pool.at(given[firsts], percentiles, traffic=traffic, outages=outages)
        if self._are_all_apart:
            return answer
        return replace(
            answer,
            throughputs=answer.throughputs[labels],
            offered_rates=answer.offered_rates[labels],
            mean_jobs=answer.mean_jobs[labels],
            mean_times=answer.mean_times[labels],
            node_percentiles=lambda percent: answer.node_percentiles(percent)[labels],
        )

    def _labels(self, weights: Floats, apart: int | None) -> Indices:
        """Each node's group, numbered in order of first appearance."""
        if self._are_all_apart:
            return np.arange(len(weights))
        keys: list[object] = list(zip(self.kinds.tolist(), weights.tolist(), strict=True))
        if apart is not None:
            keys[apart] = None
        labels: dict[object, int] = {}
        return np.array([labels.setdefault(key, len(labels)) for key in keys])

    def _pool(self, labels: Indices) -> tuple[Pool, Indices]:
        """The pool of these groups, and the first node of each."""
        if (key := labels.tobytes()) not in self._pools:
            if len(self._pools) >= _MOST_POOLS:
                self._pools.clear()
            _, firsts, counts = np.unique(labels, return_index=True, return_counts=True)
            shared = [
                (failure, tuple(group for group, node in enumerate(firsts) if self._exposed[node][index]))
                for index, failure in enumerate(self.system.shared_failures)
            ]
            nodes, second = [self.stage.nodes[index] for index in firsts], 1 / self.system.seconds_per_unit
            self._pools[key] = (
                Pool(self.stage, nodes, counts.astype(float), shared, self._traffic, second),
                firsts,
            )
        return self._pools[key]

    def slowed_each(
        self,
        weights: Sequence[float] | Floats,
        share: float,
        percentiles: Sequence[float] = (),
        *,
        outages: bool = True,
    ) -> dict[int, Estimate]:
        """With one node at a share of its speed, for each of the few nodes with which that can be worst.

        Those are the nodes that hold the most jobs, and the busiest.
        """
        given = np.asarray(weights, dtype=float)
        firsts = np.unique(self._labels(given, None), return_index=True)[1]
        if len(firsts) > _MOST_SLOWED:
            usual = self.at(given, outages=False)
            loads = usual.offered_rates / [node.speed for node in self.stage.nodes]
            measures = (usual.offered_rates, usual.mean_jobs, loads)
            most = [firsts[np.argsort(-each[firsts])[: _MOST_SLOWED // 3]] for each in measures]
            firsts = np.unique(np.concatenate(most))
        return {
            index: self.at(given, percentiles, slowed=(index, share), outages=outages)
            for index in firsts.tolist()
        }


def estimate(system: System, percentiles: Sequence[float] = ()) -> Estimate:
    """The pool at its own weights. Raises `Unsupported` if there is an `obstacle`."""
    return Analysis(system).at(system.stages[0].weights, percentiles)


def seconds(system: System) -> float:
    """Roughly the time that one estimate takes; infinite if there is an `obstacle`."""
    if obstacle(system):
        return math.inf
    kinds = {(node.behaviour, node.weight) for node in system.nodes}
    varies = system.shared_failures or any(node.fails or node.degraded for node, _ in kinds)
    states = min((6 if varies else 1) * max(len(system.load_profile), 1), 14)
    # With few jobs at each node, a rule that counts them takes many rounds to settle.
    is_slow = rule_of(system.stages[0]).counts_jobs and max(_states(node) for node, _ in kinds) < 28
    return states * ((5e-3 if is_slow else 1.2e-3) + 6e-7 * sum(_states(node) for node, _ in kinds))
