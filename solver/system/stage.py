"""Parallel nodes, and the balancer that shares the jobs among them."""

import math
from collections.abc import Iterable, Mapping
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Invalid, Unsupported
from solver.system.checks import check_choice, check_range, check_rate, check_weight, repeated
from solver.system.node import UNLIMITED_SERVERS, Node

Strategy = Literal["fixed", "selective", "table"]
Dispatch = Literal["random", "round_robin", "least_connections", "two_choices", "first_free", "least_time"]
Balancer = Literal["nginx", "haproxy", "envoy", "traefik"]

MAX_BALANCERS = 1_000
MAX_RETRIES = 100
MAX_CHOICE_COUNT = 100
SMALLEST_WEIGHT_RATIO = 1e-200


@dataclass(frozen=True)
class TableRow:
    """The weights to use while exactly these nodes are down. A node left out of `weights` gets nothing."""

    down: tuple[str, ...]
    weights: Mapping[str, float]


@dataclass(frozen=True)
class HealthChecks:
    """Active checks. A node is seen to be down once `failures` in a row have failed, each `interval` after
    the last one ended. A check fails at once if it is refused, and after `timeout` if the node hangs."""

    interval: float
    timeout: float
    failures: int


@dataclass(frozen=True)
class Ejection:
    """Passive checks. Once `failures` tries have failed at a node that is down, it is left alone for `pause`,
    and on to the next `tick` of the balancer's clock. Each later try or failure there begins a new pause."""

    failures: int
    pause: float
    tick: float


@dataclass(frozen=True)
class Stage:
    """Parallel nodes behind one router. A lone pool is a stage with no name.

    Under `table`, a configuration with no row is routed as under `selective`.
    """

    nodes: tuple[Node, ...]
    strategy: Strategy = "selective"
    routing_table: tuple[TableRow, ...] = ()
    name: str | None = None
    next: Mapping[str, float] | None = None
    arrival_rate: float = 0.0
    dispatch: Dispatch = "random"
    balancer: Balancer = "nginx"
    balancer_count: int = 1
    detection_delay: float = 0.0
    retries: int = 0
    timeout: float | None = None
    refuses_when_all_down: bool = False
    """As real balancers do, even if the nodes accept jobs while their outages are undetected. Exports set
    it; no file does. So too with the next two, which refine a `detection_delay`."""
    health_checks: HealthChecks | None = None
    """Take the place of the delay, which is then the longest that they need."""
    ejection: Ejection | None = None
    """Takes the place of the delay, except as the longest that a long outage goes unseen."""
    choice_count: int = 2
    """How many nodes Envoy's least request draws while their weights are equal."""
    retry_posts: bool = True
    """Whether retries may repeat a POST that a node may have acted on. Only exports look at it."""
    spare_kinds: tuple[Node, ...] = ()
    """One node of each kind whose `count` is 0. They get no jobs; only `cheapest` looks at them."""

    def __post_init__(self) -> None:
        if not self.nodes:
            raise Invalid(f"{self.label} needs at least one node.", field="nodes")
        check_choice(self.label, "strategy", self.strategy, get_args(Strategy))
        check_rate(self.label, "arrival_rate", self.arrival_rate, zero_allowed=True)
        for name in repeated(node.name for node in self.nodes):
            raise Invalid(f"{self.label} has more than one node with the name {name!r}.", field="nodes")
        unweighted = [node.name for node in self.nodes if node.weight is None]
        if 0 < len(unweighted) < len(self.nodes):
            raise Invalid(
                f"Node {unweighted[0]!r} has no weight but others do: give every node a weight, or none.",
                field="nodes",
            )
        given = [node.weight for node in self.nodes if node.weight]
        if given and min(given) / max(given) < SMALLEST_WEIGHT_RATIO:
            raise Unsupported(
                f"{self.label} has weights of {min(given):g} and {max(given):g}, too far apart for floating "
                "point. Use a weight of 0 for a standby.",
                field="nodes",
            )
        self._check_table()
        self._check_balancer()

    def _check_balancer(self) -> None:
        check_choice(self.label, "dispatch", self.dispatch, get_args(Dispatch))
        check_choice(self.label, "balancer", self.balancer, get_args(Balancer))
        check_range(self.label, "balancer_count", self.balancer_count, 1, MAX_BALANCERS)
        check_range(self.label, "retries", self.retries, 0, MAX_RETRIES)
        check_range(self.label, "choice_count", self.choice_count, 2, MAX_CHOICE_COUNT)
        check_rate(self.label, "detection_delay", self.detection_delay, zero_allowed=True)
        if self.timeout is not None:
            check_rate(self.label, "timeout", self.timeout)
        if self.refuses_when_all_down and not (self.detection_delay and self.strategy == "selective"):
            raise Invalid(
                f"{self.label}: refuses_when_all_down needs strategy selective and a detection_delay. "
                "Without a delay, set accepts_when_down to false.",
                field="detection_delay",
            )
        if self.dispatch == "first_free":
            self._check_servers_to_fill()

    def _check_servers_to_fill(self) -> None:
        for node in self.nodes:
            if node.usable_servers == UNLIMITED_SERVERS:
                raise Invalid(
                    f"{self.label}: under first_free, node {node.name!r} would never be full, because it "
                    "serves all its jobs at once. Give it servers, or choose another dispatch.",
                    field="dispatch",
                )
        if (servers := sum(node.usable_servers for node in self.nodes)) < self.balancer_count:
            raise Invalid(
                f"{self.label}: under first_free the balancers divide the servers, and {self.balancer_count} "
                f"balancers cannot divide {servers}. Lower balancer_count, or choose another dispatch.",
                field="balancer_count",
            )

    def _check_table(self) -> None:
        if self.routing_table and self.strategy != "table":
            raise Invalid(
                f"{self.label} has a routing_table, which needs strategy table, not {self.strategy}.",
                field="routing_table",
            )
        by_name = {node.name: node for node in self.nodes}
        seen = set()
        for index, row in enumerate(self.routing_table):
            where = f"routing_table[{index}]"
            for name in (*row.down, *row.weights):
                if name not in by_name:
                    raise Invalid(f"{where} names an unknown node {name!r}.", field=where)
            if frozenset(row.down) in seen:
                raise Invalid(f"{where} repeats the configuration with {list(row.down)} down.", field=where)
            seen.add(frozenset(row.down))
            for name, weight in row.weights.items():
                check_weight(f"{where}, node {name!r}", weight)
                if weight > 0 and name in row.down and not by_name[name].accepts_when_down:
                    raise Invalid(
                        f"{where} sends jobs to {name!r} while it is down, but accepts_when_down is false.",
                        field=where,
                    )

    @property
    def label(self) -> str:
        return "The pool" if self.name is None else f"Stage {self.name!r}"

    @property
    def has_weights(self) -> bool:
        return self.nodes[0].weight is not None

    @cached_property
    def weights(self) -> Floats:
        """The nodes' weights, summing to 1. Equal if none is given or all are 0."""
        given = np.array([node.weight or 0.0 for node in self.nodes], dtype=float)
        scaled = given / given.max() if given.any() else np.ones(len(given))
        scaled /= scaled.sum()
        scaled.flags.writeable = False
        return scaled

    @cached_property
    def accepts_when_down(self) -> Flags:
        return np.array([node.accepts_when_down for node in self.nodes], dtype=bool)

    @cached_property
    def capacities_when_up(self) -> Floats:
        return _read_only([node.capacity_when_up for node in self.nodes])

    @cached_property
    def quotas(self) -> Floats:
        """Each node's `max_rate`; infinite if it has none."""
        return _read_only([node.max_rate or math.inf for node in self.nodes])

    @property
    def drops_jobs(self) -> bool:
        return any(node.drops_jobs for node in self.nodes)

    @property
    def refusal_probability(self) -> float:
        """That no node is eligible."""
        return 0.0 if self.accepts_when_down.any() else math.prod(node.unavailability for node in self.nodes)

    @property
    def can_lose_jobs(self) -> bool:
        can_refuse = all(node.fails and not node.accepts_when_down for node in self.nodes)
        return can_refuse or self.drops_jobs

    def with_weights(self, weights: Iterable[float]) -> Self:
        pairs = zip(self.nodes, weights, strict=True)
        return replace(self, nodes=tuple(node.with_weight(float(weight)) for node, weight in pairs))


def _read_only(values: list[float]) -> Floats:
    array = np.array(values, dtype=float)
    array.flags.writeable = False
    return array
