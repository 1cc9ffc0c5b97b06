"""The thesis's chapter 4: each node's queue is solved against every configuration of the others."""

import math
from collections.abc import Iterable

import numpy as np

from solver.arrays import Flags, Floats
from solver.budgets import MOST_PHASES, OUT_OF_REACH, Cost
from solver.model import routing
from solver.model.failures import is_reversible
from solver.node.environment import ArrivalGradient, Environment
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool.exact.configurations import Census, Configurations, census_size, others_counts
from solver.pool.groups import Groups


def exact_cost(groups: Groups, solver: NodeSolver = EVERY_LEVEL) -> Cost:
    """Of solving each node against every configuration of the others."""
    if groups.switching.sum() > math.log2(MOST_PHASES) + 1:
        return OUT_OF_REACH
    total = Cost()
    for group, node in enumerate(groups.nodes):
        others = [(groups.nodes[other], count) for other, count in others_counts(groups, group)]
        size = math.prod(census_size(*other) for other in others)
        if size > MOST_PHASES or size + (down_rank := groups.down_rank(group, size)) > MOST_PHASES:
            return OUT_OF_REACH
        reversible = all(is_reversible(other) for other, _ in others)
        total += solver.cost(node, size, reversible=reversible, down_rank=down_rank)
    return total


class Exact:
    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        censuses: dict[tuple[int, int], Census] = {}
        self.configurations = [Configurations(groups, group, censuses) for group in range(len(groups))]

    def at(self, weights: Floats) -> "ExactShares":
        return ExactShares(self, weights)


class ExactShares:
    def __init__(self, method: Exact, weights: Floats) -> None:
        self._method, self._weights = method, weights[method.groups.membership]

    def _shares(self, group: int) -> tuple[Floats, Floats, Flags]:
        """All nodes' shares in each state, while the group's node is up and down; where it may get any."""
        around, stage = self._method.configurations[group], self._method.groups.stage
        both = np.stack([around.when_up, around.when_down])
        if stage.routing_table:
            up, down = routing.shares(stage.with_weights(self._weights), both)
        else:
            up, down = routing.split(
                self._weights, routing.eligible(stage.strategy, both, stage.accepts_when_down)
            )
        return up, down, down[:, around.node_index] > 0

    def environment(self, group: int) -> Environment:
        around = self._method.configurations[group]
        up, down, receiving = self._shares(group)
        return around.environment(up[:, around.node_index], down[:, around.node_index], receiving)

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        result = np.zeros(len(self._weights))
        for group, gradient in enumerate(gradients):
            around = self._method.configurations[group]
            up, down, receiving = self._shares(group)
            for shares, by_share in zip((up, down), around.by_state(gradient, receiving), strict=True):
                by_log_share = by_share * shares[:, around.node_index]
                result -= by_log_share @ shares
                result[around.node_index] += by_log_share.sum()
        return np.bincount(self._method.groups.membership, result * (self._weights > 0)).astype(float)
