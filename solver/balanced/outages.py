"""The configurations of a pool: how many nodes of each group are up, and how many of those are slow.

Independent causes are added one at a time. When the combinations become too many, the likely and the harmful
are kept, and the rest are thinned out with their probabilities raised to match (Fearnhead and Clifford,
2003).
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from solver.arrays import Floats, Indices
from solver.system import Node, SharedFailure

_MOST_CONFIGURATIONS = 160
# A configuration is e to this power more worth keeping for each share of the capacity that it has lost.
_HARM = 16.0
_NEGLIGIBLE = 1e-9


@dataclass(frozen=True)
class Disruption:
    """Outages or slow spells that strike each of `units` things independently."""

    groups: tuple[int, ...]
    units: int
    """A group's nodes; or 1, for a shared failure that stops the whole of its groups."""
    onset_rate: float
    end_rate: float
    cv: float = 1.0
    is_slow_spell: bool = False

    @property
    def chance(self) -> float:
        return self.onset_rate / (self.onset_rate + self.end_rate)

    @property
    def age(self) -> float:
        """The mean time for which one has lasted, or will last, at a random moment within it."""
        return (1 + self.cv**2) / (2 * self.end_rate)


def causes_of(
    nodes: Sequence[Node], counts: Floats, shared: Sequence[tuple[SharedFailure, tuple[int, ...]]]
) -> list[Disruption]:
    causes = [
        Disruption(groups, 1, each.failure_rate, each.repair_rate, each.repair_cv) for each, groups in shared
    ]
    for index, (node, count) in enumerate(zip(nodes, map(int, counts), strict=True)):
        if node.fails:
            causes.append(Disruption((index,), count, node.failure_rate, node.repair_rate, node.repair_cv))
        if slow := node.degraded:
            causes.append(
                Disruption((index,), count, slow.onset_rate, slow.recovery_rate, is_slow_spell=True)
            )
    return causes


@dataclass(frozen=True)
class Configurations:
    chances: Floats
    up: Floats
    slow: Floats
    """These two are configurations by groups."""
    ages: Floats
    """The mean time since the configuration began; infinite with all nodes well."""

    @classmethod
    def all_well(cls, counts: Floats) -> "Configurations":
        return cls(np.ones(1), counts[None, :], np.zeros((1, len(counts))), np.full(1, np.inf))

    @classmethod
    def of(cls, causes: Sequence[Disruption], counts: Floats, speeds: Floats) -> "Configurations":
        parts = counts * speeds / (counts @ speeds)
        chances, losses, steps, mean_loss = np.ones(1), np.zeros(1), [], 0.0
        for index, cause in enumerate(causes):
            struck = np.arange(cause.units + 1)
            terms = _binomial(struck, cause.units, cause.chance)
            lost = struck / cause.units * parts[list(cause.groups)].sum() / (1 + cause.is_slow_spell)
            mean_loss += float(terms @ lost)
            chances, losses = np.outer(chances, terms).ravel(), np.add.outer(losses, lost).ravel()
            kept, raised = _thinned(chances * np.exp(_HARM * np.minimum(losses, 1.0)), index)
            chances, losses = chances[kept] * raised, losses[kept]
            steps.append(np.divmod(kept, cause.units + 1))
        if len(chances) >= _MOST_CONFIGURATIONS - 1:
            chances = _tilted(chances, losses, mean_loss)
        well, slow = np.ones((len(chances), len(counts))), np.zeros((len(chances), len(counts)))
        rows, ending = np.arange(len(chances)), np.zeros(len(chances))
        for cause, (parents, numbers) in zip(reversed(causes), reversed(steps), strict=True):
            share = (numbers[rows] / cause.units)[:, None]
            if cause.is_slow_spell:
                slow[:, cause.groups] = share
            else:
                well[:, cause.groups] *= 1 - share
            ending += numbers[rows] / cause.age
            rows = parents[rows]
        ages = np.divide(1, ending, out=np.full(len(rows), np.inf), where=ending > 0)
        return cls(chances / chances.sum(), well * counts, well * slow * counts, ages)


def _binomial(struck: Indices, units: int, chance: float) -> Floats:
    factorials = scipy.special.gammaln(struck + 1)
    logs = struck * np.log(chance) + scipy.special.xlog1py(units - struck, -chance)
    return np.exp(logs + factorials[-1] - factorials - factorials[::-1])


def _tilted(chances: Floats, losses: Floats, mean: float) -> Floats:
    """Thinning leaves the mean loss of capacity a little off. An exponential tilt restores it."""
    for _ in range(3):
        chances = chances / chances.sum()
        apart = losses - chances @ losses
        step = (mean - chances @ losses) / (chances @ apart**2 + 1e-300)
        chances = chances * np.exp(np.clip(step * apart, -1, 1))
    return chances


def _thinned(worth: Floats, turn: int) -> tuple[Indices, Floats]:
    """Which to keep, and the reciprocal of the probability with which each was kept."""
    order = np.argsort(-worth, kind="stable")[: np.count_nonzero(worth > _NEGLIGIBLE * worth.max())]
    if len(order) <= _MOST_CONFIGURATIONS:
        return order, np.ones(len(order))
    ranked = worth[order]
    rest = ranked[::-1].cumsum()[::-1][:_MOST_CONFIGURATIONS]
    threshold = (rest / np.arange(_MOST_CONFIGURATIONS, 0, -1)).min()
    keeping = np.minimum(ranked / threshold, 1.0)
    # Systematic sampling, from a start that the golden ratio spreads evenly over the turns.
    marks = np.floor(np.append(0.0, keeping.cumsum()) + 0.05 + 0.9 * (turn * 0.618034 % 1))
    chosen = np.diff(marks) > 0
    return order[chosen], 1 / keeping[chosen]
