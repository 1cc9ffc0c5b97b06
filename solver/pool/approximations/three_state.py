"""The refinement in the thesis's section 5.2: a node is up, down with all the others, or down otherwise.

Under `selective` a node that is down gets jobs only while every node is, so they come in bursts,
which `two_state` smooths away. Where that cannot happen the two methods agree.

The thesis's node has a single up state, so each outage starts afresh. An environment that runs on
beside the node would remember the last one. But the queue feels an outage's bursts only through how
many jobs they bring, and shorter, steeper bursts can bring just the same. So the environment here is
made too quick to remember anything, and the queue in it is the thesis's to rounding.
"""

import math
from collections.abc import Iterable

import numpy as np

from solver.arrays import Floats
from solver.node.environment import ArrivalGradient, Environment
from solver.pool.approximations.two_state import MeanShares, TwoState
from solver.pool.groups import Groups

# The environment relaxes this much faster than the node; what it remembers is the inverse square.
_QUICKENING = 1e7
# Bursts rarer than this change no digit, and their steepness would overflow.
_NEGLIGIBLE = 1e-100


class ThreeState(TwoState):
    def __init__(self, groups: Groups) -> None:
        super().__init__(groups)
        repairs = groups.each("repair_rate")
        self.others_repair: Floats = np.maximum(groups.counts @ repairs - repairs, 0.0)

    def at(self, weights: Floats) -> "BurstShares":
        return BurstShares(self, weights)


class BurstShares(MeanShares):
    def __init__(self, method: ThreeState, weights: Floats) -> None:
        super().__init__(method, weights)
        self._others_repair = method.others_repair

    def environment(self, group: int) -> Environment:
        """The others are all down with probability P, and leave that state at the sum r of their repair
        rates. So they relax at d = r / (1 - P), and the state's indicator is P (1 + c f), where f has mean
        0 and variance 1, and c^2 = (1 - P) / P. The queue depends on c^2 / (d + the node's repair rate).
        """
        all_down, node = self._method.others_down[group], self._method.groups.nodes[group]
        if not (self.down[group] and _NEGLIGIBLE < all_down < 1):
            return super().environment(group)
        rest, repair = 1 - all_down, node.repair_rate
        burstiness = rest**2 / (all_down * (self._others_repair[group] + repair * rest))
        decay = _QUICKENING * (node.failure_rate + repair)
        return Environment(
            generator=np.array([0.0, -decay]),
            arrivals_up=self.up[group] * np.eye(2),
            arrivals_down=self.down[group].reshape(1, 1),
            down_support=np.array([[1.0], [math.sqrt(burstiness * (decay + repair))]]),
        )

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        return super().pull_back(
            ArrivalGradient(each.up.trace().reshape(1, 1), each.down) for each in gradients
        )
