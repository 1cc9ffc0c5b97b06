"""How a balancer chooses among the eligible nodes. A node has weight w, and n of its jobs in flight.

Each `Rule` answers for its own behaviour, so that margins, stability, the simulator and the searches need
not know its name. The variants are those of nginx 1.31 (ngx_http_upstream_*_module.c), HAProxy 2.6
(lb_fwlc.c, lb_fas.c, backend.c), Envoy 1.40 (least_request_lb.cc, edf_scheduler.h) and Traefik 3.7
(pkg/server/service/loadbalancer).
"""

from abc import ABC, abstractmethod
from dataclasses import dataclass, replace
from typing import ClassVar, get_args

import numpy as np

from solver.arrays import Flags, Floats, Indices
from solver.errors import Invalid
from solver.model import forced_loads, routing
from solver.system import Balancer, Dispatch, Stage
from solver.wording import either

# What a rule must say of itself. None has a default, so that a new rule cannot pass for an old one.
_TRAITS = (
    "follows_weights",
    "levels_queues",
    "holds_jobs",
    "weights_are_order",
    "ignores_weights",
    "remembers_times",
    "is_memoryless",
    "allows_skipping",
    "balancers",
)


@dataclass(frozen=True)
class Rule(ABC):
    follows_weights: ClassVar[bool]
    """The weights alone settle each node's share, however full it is."""
    levels_queues: ClassVar[bool]
    """No node in use stays idle while jobs pile up at another, so the nodes' capacity is pooled."""
    holds_jobs: ClassVar[bool]
    """Jobs wait at the balancer, not at the nodes."""
    weights_are_order: ClassVar[bool]
    """Only the order of the weights matters."""
    ignores_weights: ClassVar[bool]
    """All weights above 0 are the same to it."""
    remembers_times: ClassVar[bool]
    """It looks at the response times that it has seen."""
    is_memoryless: ClassVar[bool]
    """Each choice is independent of every other, so it does not matter how many balancers make them."""
    allows_skipping: ClassVar[bool]
    """The simulator's skipping of time has been checked under this rule."""
    balancers: ClassVar[tuple[Balancer, ...]]
    """The real balancers that have it."""

    def __post_init__(self) -> None:
        if unsaid := [trait for trait in _TRAITS if not hasattr(self, trait)]:
            raise TypeError(f"The rule {type(self).__name__} does not declare {', '.join(unsaid)}.")

    @property
    def counts_jobs(self) -> bool:
        return not self.follows_weights

    def at(self, weights: Floats) -> "Rule":
        """The rule that is in force while the eligible nodes have these weights."""
        return self

    def shares(self, stage: Stage, up: Flags) -> Floats:
        """Configurations by nodes: the weights as this rule sees them, scaled to sum to 1."""
        shares = routing.shares(stage, up)
        return routing.split(np.ones(len(stage.nodes)), shares > 0) if self.ignores_weights else shares

    def forced_loads(self, stage: Stage, up: Flags, capacities: Floats | None = None) -> Floats:
        """Configurations by nodes: the load that each node cannot escape, if one job arrives per unit time.

        `capacities` are by default the nodes' own while they are up.
        """
        capacities = stage.capacities_when_up if capacities is None else capacities
        return self.loads_at(self.shares(stage, up) * up, capacities)

    @abstractmethod
    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        """`forced_loads`, from the rows that `shares` gives."""

    @abstractmethod
    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        """Like `loads_at`, but as a share of each node's `max_rate`, which no rule looks at."""


def _quota_loads_favouring_speed(shares: Floats, stage: Stage, power: float) -> Floats:
    """A node that is sent r jobs per unit time, and serves each at the rate mu, holds r / mu (Little's law).

    A rule that keeps some function of n level with w therefore sends r in proportion to w mu^power, where
    mu = X(n) / n at the n that the nodes hold when the first reaches its quota. With few jobs in flight its
    ties follow w itself, so the larger of the two shares is taken.
    """
    has_quota = stage.quotas < stage.capacities_when_up
    at_quota = np.where(has_quota, stage.quotas, np.inf) / [node.service_rate for node in stage.nodes]
    with np.errstate(divide="ignore"):
        level = (at_quota / shares).min(axis=1, keepdims=True)
    held = np.maximum(np.where(np.isfinite(level), level, 0.0) * shares, 1.0)
    rates = np.transpose(
        [node.throughput(jobs) / jobs for node, jobs in zip(stage.nodes, held.T, strict=True)]
    )
    busy = routing.split(shares * (rates / rates.max(axis=1, keepdims=True)) ** power, shares > 0)
    return np.where(has_quota, np.maximum(shares, busy) / stage.quotas, 0.0)


class _ByWeights(Rule):
    follows_weights = True
    levels_queues = holds_jobs = weights_are_order = ignores_weights = remembers_times = False

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        return shares / capacities

    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        return shares / stage.quotas


class Random(_ByWeights):
    """A draw in proportion to w."""

    is_memoryless = allows_skipping = True
    balancers = ("nginx",)


class RoundRobin(_ByWeights):
    """Add each w to its node's credit, take the highest credit, and subtract the sum of the w from it."""

    is_memoryless, allows_skipping = False, True
    balancers = ("nginx", "haproxy")


class EnvoyRoundRobin(_ByWeights):
    """A node's turns fall at the multiples of 1 / w, and those that coincide go in the order listed.

    So with equal weights a retry goes to the next node in the list.
    """

    is_memoryless, allows_skipping = False, True
    balancers = ("envoy",)


class TraefikRoundRobin(_ByWeights):
    """The earliest turn wins, and that node's next turn comes 1 / w later."""

    is_memoryless, allows_skipping = False, True
    balancers = ("traefik",)


class _LowestScore(Rule):
    """Compares every node, by a score that grows without bound with n."""

    levels_queues = True
    follows_weights = holds_jobs = weights_are_order = ignores_weights = is_memoryless = False

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        return forced_loads.pooled(shares, capacities)

    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        return _quota_loads_favouring_speed(shares, stage, 2 if self.remembers_times else 1)


class LeastConnections(_LowestScore):
    """The lowest n / w, with ties settled by `RoundRobin` among the tied."""

    remembers_times, allows_skipping = False, True
    balancers = ("nginx",)


class HaproxyLeastConnections(_LowestScore):
    """The lowest (n + 1) / w, but an idle node scores 0. Of tied nodes, the one that has been so longest."""

    remembers_times, allows_skipping = False, True
    balancers = ("haproxy",)


class NginxLeastTime(_LowestScore):
    """The lowest T (n + 1) / w, with ties settled by `RoundRobin` among the tied.

    T is a moving average of response times with a gain of 0.05, raised to the next 20 ms and capped at 5 s.
    """

    remembers_times = allows_skipping = True
    balancers = ("nginx",)


class TraefikLeastTime(_LowestScore):
    """The lowest T (n + 1) / w, where T is the mean of the node's last 100 response times and starts at 0."""

    remembers_times = allows_skipping = True
    balancers = ("traefik",)


@dataclass(frozen=True)
class TwoChoices(Rule):
    """`draws` draws in proportion to w; the lowest n / w wins, or the last on a tie."""

    distinct: bool
    draws: int = 2

    follows_weights = levels_queues = holds_jobs = weights_are_order = ignores_weights = False
    remembers_times = is_memoryless = False
    allows_skipping = True
    balancers: ClassVar[tuple[Balancer, ...]] = ("nginx", "haproxy")

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        return forced_loads.drawn(shares, capacities, self.draws, distinct=self.distinct)

    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        return _quota_loads_favouring_speed(shares, stage, 1)


@dataclass(frozen=True)
class TraefikTwoChoices(TwoChoices):
    """The lower n of two even draws, or the first. If they coincide, the second moves on to the next node."""

    distinct: bool = True

    ignores_weights = True
    balancers = ("traefik",)

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        return forced_loads.drawn_or_next(shares, capacities)


@dataclass(frozen=True)
class LeastRequest(Rule):
    """Envoy's. While the eligible nodes' weights are equal, the best of `draws` draws with replacement.

    Otherwise the earliest turn wins, and that node's next turn comes (n + 1) / w later.
    """

    draws: int = 2

    # With unequal weights it does level the queues, but only once they are long.
    follows_weights = levels_queues = holds_jobs = weights_are_order = ignores_weights = False
    remembers_times = is_memoryless = False
    allows_skipping = True
    balancers = ("envoy",)

    def at(self, weights: Floats) -> Rule:
        return TwoChoices(distinct=False, draws=self.draws) if _are_even(weights) else self

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        drawn = forced_loads.drawn(shares, capacities, self.draws, distinct=False)
        return np.where(_are_even(shares)[:, None], drawn, forced_loads.pooled(shares, capacities))

    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        even, uneven = (_quota_loads_favouring_speed(shares, stage, power) for power in (1, 0.5))
        return np.where(_are_even(shares)[:, None], even, uneven)


def _are_even(weights: Floats) -> Flags:
    """Along the last axis. A standby's 0 does not count, because it is in another priority level."""
    return ((weights == 0) | (weights == weights.max(axis=-1, keepdims=True))).all(axis=-1)


class FirstFree(Rule):
    """The highest w with a free server, and of equals the first listed. With none, the job waits."""

    levels_queues = holds_jobs = weights_are_order = allows_skipping = True
    follows_weights = ignores_weights = remembers_times = is_memoryless = False
    balancers: ClassVar[tuple[Balancer, ...]] = ()

    def loads_at(self, shares: Floats, capacities: Floats) -> Floats:
        return forced_loads.pooled(shares, capacities)

    def quota_loads(self, shares: Floats, stage: Stage) -> Floats:
        """A node reaches its quota once those before it in the order are full."""
        order = np.argsort(-shares, axis=1, kind="stable")
        ranked = np.take_along_axis((shares > 0) * stage.capacities_when_up, order, axis=1)
        before = np.empty_like(shares)
        np.put_along_axis(before, order, ranked.cumsum(axis=1) - ranked, axis=1)
        return ((shares > 0) & (stage.quotas < stage.capacities_when_up)) / (before + stage.quotas)


class HaproxyFirstFree(FirstFree):
    """A retry that finds no other server free goes back to a node that it has tried, and does not wait."""

    balancers = ("haproxy",)


# Random draws and one shared queue also describe systems with no balancer, so any balancer may stand there.
_RULES: dict[Dispatch, dict[Balancer, Rule]] = {
    "random": dict.fromkeys(get_args(Balancer), Random()),
    "round_robin": {
        "nginx": RoundRobin(),
        "haproxy": RoundRobin(),
        "envoy": EnvoyRoundRobin(),
        "traefik": TraefikRoundRobin(),
    },
    "least_connections": {
        "nginx": LeastConnections(),
        "haproxy": HaproxyLeastConnections(),
        "envoy": LeastRequest(),
    },
    "two_choices": {
        "nginx": TwoChoices(distinct=True),
        "haproxy": TwoChoices(distinct=False),
        "envoy": LeastRequest(),
        "traefik": TraefikTwoChoices(),
    },
    "first_free": dict.fromkeys(get_args(Balancer), FirstFree()) | {"haproxy": HaproxyFirstFree()},
    "least_time": {"nginx": NginxLeastTime(), "traefik": TraefikLeastTime()},
}


def rule_named(dispatch: Dispatch, balancer: Balancer) -> Rule:
    """The balancer's variant of the rule. Raises `Invalid` if it has none."""
    if (rule := _RULES[dispatch].get(balancer)) is None:
        raise Invalid(
            f"The balancer {balancer} has no {dispatch} rule. Set dispatch to "
            f"{either(dispatches_of(balancer))}, or balancer to {either(list(_RULES[dispatch]))}.",
            field="dispatch",
        )
    return rule


def rule_of(stage: Stage) -> Rule:
    """The stage's `dispatch`, in its balancer's variant."""
    rule = rule_named(stage.dispatch, stage.balancer)
    return replace(rule, draws=stage.choice_count) if isinstance(rule, LeastRequest) else rule


def dispatches_of(balancer: Balancer) -> list[Dispatch]:
    """The rules that the real balancer has, each under its first name."""
    names: dict[Rule, Dispatch] = {}
    for dispatch, variants in _RULES.items():
        if (rule := variants.get(balancer)) and balancer in rule.balancers:
            names.setdefault(rule, dispatch)
    return list(names.values())


def divided_servers(stage: Stage) -> Indices:
    """Balancers by nodes: the servers that each may use under `FirstFree`, dealt out one at a time."""
    ends = np.cumsum([0] + [node.usable_servers for node in stage.nodes])
    count = stage.balancer_count
    return np.diff((ends + count - 1 - np.arange(count)[:, None]) // count, axis=1)
