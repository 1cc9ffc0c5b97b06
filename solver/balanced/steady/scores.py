"""What a rule that counts jobs compares: the score (n + offset) / w."""

from dataclasses import dataclass, replace

import numpy as np

from solver.arrays import Floats
from solver.balanced.groups import Groups
from solver.balanced.steady.state import Situation


@dataclass(frozen=True)
class Scoring:
    offset: float = 0.0
    idle_first: bool = False
    """An idle node scores 0 whatever the offset."""
    draws: int | None = None
    """How many nodes are drawn to be compared. None compares all."""
    distinct: bool = False
    noise: float = 0.0
    """The variance of a score's relative error, over the cv^2 of the service time."""

    def scores(self, jobs: Floats, weights: Floats) -> Floats:
        return (jobs + self.offset * (jobs > 0 if self.idle_first else 1.0)) / weights

    def jobs_at(self, levels: Floats, weights: Floats, balancers: int) -> Floats:
        """The mean jobs at each node once every balancer has filled it up to a score of `levels`.

        A node holds the n for which the score first passes the level, which is on average half a job more
        than would just reach it. That half is phased in, so that the pool is empty at level 0.
        """
        reach = levels * weights
        first = np.minimum(levels * weights.max() * 2, 1.0)
        jobs = np.maximum(reach + (0.5 - self.offset) * first, first * (self.idle_first or not self.offset))
        return balancers * np.maximum(jobs, 0.0)

    def filled(self, situation: Situation) -> Floats:
        """The jobs at each node if the arrivals were a steady fluid."""
        groups = situation.groups

        def jobs_at(levels: Floats) -> Floats:
            return np.minimum(self.jobs_at(levels, groups.shares, situation.balancers), situation.room)

        return jobs_at(np.asarray(groups.level_for(situation.rate, jobs_at, lowest_level(situation))))


def lowest_level(situation: Situation) -> float:
    return 1e-3 * min(situation.rate / situation.groups.rates.max(), 1e3) / situation.balancers


def with_weights(situation: Situation, weights: Floats) -> Situation:
    groups: Groups = replace(situation.groups, weights=weights)
    return replace(situation, groups=groups)
