"""A network as the searches see it: weights are a mixture of a few vectors, and slopes are differences."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import scipy

from optimise.limits import StageLimits
from optimise.search.objective import Goal
from optimise.search.share_bounds import ShareBounds
from optimise.search.starts import tied_groups
from solver.arrays import Floats
from solver.network.solution import NetworkSolution, stage_starts
from solver.network.traffic import unit_loads
from solver.pool.solution import Measure
from solver.system import System

# Each free amount costs two solutions for every gradient.
MOST_FREE = 8
# A neglected weight has no slope in its logarithm, so a search starts with this much of the other vectors.
_SEED = 0.01

# Gives None where a node is overloaded.
Solve = Callable[[System], NetworkSolution | None]


def all_weights(system: System) -> Floats:
    return np.concatenate([stage.weights for stage in system.stages])


@dataclass(frozen=True)
class Mixture:
    """The weights are `amounts @ vectors`, or those of `base` in a stage that no vector touches."""

    base: System
    vectors: Floats
    blocks: list[int]
    """Lengths of runs of amounts. Only the ratios within a run matter."""
    start: Floats
    bounds: ShareBounds | None = None
    """On the amounts. A mixture of systems that meet the limits needs none."""

    @classmethod
    def of_every_weight(cls, base: System, limits: Sequence[StageLimits]) -> "Mixture":
        """Identical nodes share a weight, and routing tables stay as they are."""
        members, start, bounds = [], [], []
        for stage, each in zip(base.stages, limits, strict=True):
            groups = tied_groups(stage)
            count = len(groups) if len(groups) > 1 and stage.strategy != "table" else 0
            members.append((np.arange(count)[:, None] == groups.membership).astype(float))
            if count:
                start.append(stage.weights[groups.first_members] + _SEED * groups.weights)
                bounds.append(each.bounds(groups.membership) or ShareBounds.none(groups.counts))
        is_bounded = bounds and any(each.binds for each in limits)
        return cls(
            base,
            scipy.linalg.block_diag(*members),
            list(map(len, start)),
            np.concatenate([[], *start]),
            ShareBounds.side_by_side(bounds) if is_bounded else None,
        )

    @classmethod
    def of_systems(cls, base: System, others: Sequence[System]) -> "Mixture":
        free = [stage.strategy != "table" for stage in base.stages]
        vectors = np.array([all_weights(each) for each in (base, *others)])
        vectors *= np.repeat(free, np.diff(stage_starts(base)))
        return cls(base, vectors, [len(vectors)], np.array([1.0] + [10 * _SEED] * len(others)))

    @property
    def freedom(self) -> int:
        return sum(self.blocks) - len(self.blocks)

    def system(self, amounts: Floats) -> System:
        parts = np.split(amounts @ self.vectors, stage_starts(self.base)[1:-1])
        pairs = zip(self.base.stages, parts, strict=True)
        return self.base.with_weights(
            np.concatenate([part if part.any() else stage.weights for stage, part in pairs])
        )

    def runs(self, values: Floats) -> list[Floats]:
        return np.split(values, np.cumsum(self.blocks)[:-1])


class NetworkPoint:
    def __init__(self, objective: "NetworkObjective", amounts: Floats, solution: NetworkSolution) -> None:
        self._objective, self.weights, self.solution = objective, amounts, solution

    def value(self, measure: Measure) -> float:
        return self.solution.value(measure)

    @cached_property
    def _step(self) -> float:
        """In a log amount: long enough to stand clear of noise, and well short of overload."""
        pairs = zip(self.solution.system.stages, self.solution.rates, strict=True)
        return min(0.03, (1 - max(rate * unit_loads(stage).max() for stage, rate in pairs)) / 10)

    @cached_property
    def _neighbours(self) -> dict[int, list["NetworkPoint"]]:
        """A step down and a step up in every amount but the largest of each run."""
        runs = self._objective.mixture.runs(self.weights)
        moved = np.flatnonzero(np.concatenate([np.arange(len(run)) != run.argmax() for run in runs]))
        steps = self._step * np.eye(len(self.weights))
        return {
            index: [
                self._objective.at(self.weights * np.exp(sign * steps[index])) or self for sign in (-1, 1)
            ]
            for index in moved.tolist()
        }

    def _differences(self, value: Callable[["NetworkPoint"], float]) -> tuple[Floats, Floats]:
        """First and second derivatives by the log amounts. Scaling a whole run changes nothing."""
        first, second = np.zeros((2, len(self.weights)))
        for index, (below, above) in self._neighbours.items():
            first[index] = (value(above) - value(below)) / (2 * self._step)
            second[index] = (value(above) + value(below) - 2 * value(self)) / self._step**2
        for amounts, slopes, bends in zip(
            *map(self._objective.mixture.runs, (self.weights, first, second)), strict=True
        ):
            slopes[amounts.argmax()], bends[amounts.argmax()] = -slopes.sum(), np.abs(bends).sum()
        return first, second

    def gradient(self, measure: Measure) -> Floats:
        return self._differences(lambda point: point.value(measure))[0]

    @cached_property
    def curvature(self) -> Floats:
        first, second = self._differences(self._objective.goal.cost)
        return np.abs(second - first)


class NetworkObjective:
    def __init__(self, mixture: Mixture, solve: Solve, goal: Goal, most_points: int) -> None:
        """After `most_points` every point counts as overloaded, which ends a search that chases noise."""
        self.mixture, self.goal, self._solve, self._points_left = mixture, goal, solve, most_points

    def __call__(self, amounts: Floats) -> NetworkPoint | None:
        self._points_left -= 1
        return self.at(amounts) if self._points_left >= 0 else None

    def at(self, amounts: Floats) -> NetworkPoint | None:
        amounts = np.concatenate([run / run.sum() for run in self.mixture.runs(amounts)])
        solution = self._solve(self.mixture.system(amounts))
        return None if solution is None else NetworkPoint(self, amounts, solution)
