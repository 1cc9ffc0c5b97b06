"""The thesis's section 5.2: a node sees only its mean arrival rates while up and while down.

It is exact when no node's outage moves jobs to another, as under `fixed`. Otherwise it smooths the
bursts away and runs low.
"""

from collections.abc import Iterable

import numpy as np

from solver.arrays import Floats
from solver.node.environment import ArrivalGradient, Environment
from solver.pool.groups import Groups
from solver.pool.share_integral import LastResort, ShareIntegral


class TwoState:
    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self.availability, self.unavailability = groups.each("availability"), groups.each("unavailability")
        self.others_down = np.zeros(len(groups))
        """The probability that all other nodes are down, where that matters to routing."""
        if groups.switching.all():
            logs = np.log(self.unavailability)
            self.others_down = np.exp(groups.counts @ logs - logs)

    def at(self, weights: Floats) -> "MeanShares":
        return MeanShares(self, weights)


class MeanShares:
    """Each group's mean share of the jobs, given that the node is `up` or `down`. These are exact."""

    def __init__(self, method: TwoState, weights: Floats) -> None:
        self._method, groups = method, method.groups
        self._steady = ~groups.switching
        up, down = np.where(self._steady, 1.0, method.availability), method.unavailability * groups.switching
        self._integral = ShareIntegral(groups, weights, up[:, None], down[:, None])
        self._last_resort = LastResort(groups, weights)
        self.up = self._integral.while_eligible[:, 0]
        self.down = np.where(self._steady, self.up, self._last_resort.shares * method.others_down)
        self.overall = method.availability * self.up + method.unavailability * self.down

    def environment(self, group: int) -> Environment:
        return Environment(np.zeros(1), self.up[group].reshape(1, 1), self.down[group].reshape(1, 1))

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        by_up, by_down = np.array([(each.up[0, 0], each.down[0, 0]) for each in gradients]).T
        through_eligible = self._integral.pull_back((by_up + self._steady * by_down)[:, None])
        return through_eligible + self._last_resort.pull_back(by_down * self._method.others_down)
