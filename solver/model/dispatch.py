"""How a balancer chooses among the eligible nodes. A node has weight w, and n of its jobs in flight.

The variants are those of nginx 1.22 (ngx_http_upstream_*_module.c), HAProxy 2.6 (lb_fwlc.c, lb_fas.c,
backend.c) and Envoy 1.40 (least_request_lb.cc, edf_scheduler.h).
"""

from dataclasses import dataclass
from typing import ClassVar

import numpy as np

from solver.arrays import Indices
from solver.system import Stage


@dataclass(frozen=True)
class Rule:
    counts_jobs: ClassVar[bool] = True
    """Whether it looks at n. If not, the weights alone settle each node's share."""


class Random(Rule):
    """A draw in proportion to w."""

    counts_jobs = False


class RoundRobin(Rule):
    """Add each w to its node's credit, take the highest credit, and subtract the sum of the w from it."""

    counts_jobs = False


class EnvoyRoundRobin(Rule):
    """A node's turns fall at the multiples of 1 / w, and those that coincide go in the order listed.

    So with equal weights a retry goes to the next node in the list.
    """

    counts_jobs = False


class LeastConnections(Rule):
    """The lowest n / w, with ties settled by `RoundRobin` among the tied."""


class HaproxyLeastConnections(Rule):
    """The lowest (n + 1) / w, but an idle node scores 0. Of tied nodes, the one that has been so longest."""


@dataclass(frozen=True)
class TwoChoices(Rule):
    """Two draws in proportion to w; the lower n / w wins, or the second on a tie."""

    distinct: bool


class LeastRequest(Rule):
    """Envoy's. With equal weights, `TwoChoices` with replacement.

    Otherwise the earliest turn wins, and that node's next turn comes (n + 1) / w later.
    """


class FirstFree(Rule):
    """The highest w with a free server, and of equals the first listed. With none, the job waits."""


class HaproxyFirstFree(FirstFree):
    """A retry that finds no other server free goes back to a node that it has tried, and does not wait."""


_RULES: dict[str, dict[str, Rule]] = {
    "random": {"nginx": Random()},
    "round_robin": {"nginx": RoundRobin(), "envoy": EnvoyRoundRobin()},
    "least_connections": {
        "nginx": LeastConnections(),
        "haproxy": HaproxyLeastConnections(),
        "envoy": LeastRequest(),
    },
    "two_choices": {
        "nginx": TwoChoices(distinct=True),
        "haproxy": TwoChoices(distinct=False),
        "envoy": LeastRequest(),
    },
    "first_free": {"nginx": FirstFree(), "haproxy": HaproxyFirstFree()},
}


def rule_of(stage: Stage) -> Rule:
    """The stage's `dispatch`, in its balancer's variant if that differs from the default."""
    variants = _RULES[stage.dispatch]
    return variants.get(stage.balancer, variants["nginx"])


def divided_servers(stage: Stage) -> Indices:
    """Balancers by nodes: the servers that each may use under `FirstFree`, dealt out one at a time."""
    ends = np.cumsum([0] + [node.usable_servers for node in stage.nodes])
    count = stage.balancer_count
    return np.diff((ends + count - 1 - np.arange(count)[:, None]) // count, axis=1)
