"""Nodes that are identical, weight included, behave alike and are solved once."""

import math
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Flags, Floats, Indices
from solver.model.failures import phase_count
from solver.system import Node, Stage


@dataclass(frozen=True)
class Groups:
    """Arrays here run over groups. A group's weight is that of each of its members."""

    stage: Stage
    membership: Indices
    """For each node of the stage, its group."""

    @classmethod
    def of(cls, stage: Stage) -> "Groups":
        if stage.strategy == "table":
            return cls(stage, np.arange(len(stage.nodes)))
        found: dict[tuple[Node, float], int] = {}
        keys = zip((node.behaviour for node in stage.nodes), stage.weights.tolist(), strict=True)
        return cls(stage, np.array([found.setdefault(key, len(found)) for key in keys]))

    def __len__(self) -> int:
        return len(self.counts)

    @cached_property
    def counts(self) -> Indices:
        return np.bincount(self.membership)

    @cached_property
    def first_members(self) -> Indices:
        return np.unique(self.membership, return_index=True)[1]

    @cached_property
    def nodes(self) -> list[Node]:
        return [self.stage.nodes[index] for index in self.first_members]

    @property
    def weights(self) -> Floats:
        return self.stage.weights[self.first_members]

    def each(self, attribute: str) -> Floats:
        return np.array([getattr(node, attribute) for node in self.nodes], dtype=float)

    @cached_property
    def accepts_when_down(self) -> Flags:
        return self.stage.accepts_when_down[self.first_members]

    @cached_property
    def switching(self) -> Flags:
        """Whether the group's outages move jobs to other nodes."""
        fails = self.each("failure_rate") > 0
        return fails & ~self.accepts_when_down if self.stage.strategy == "fixed" else fails

    @property
    def are_independent(self) -> bool:
        """Whether no node's outage reaches another."""
        return not self.switching.any() and self.stage.strategy != "table"

    @cached_property
    def all_down_probability(self) -> float:
        """That every node is down and jobs are sent on as a last resort. Under `fixed` there is none."""
        if self.stage.strategy == "fixed" or not (self.switching.all() and self.accepts_when_down.any()):
            return 0.0
        return math.exp(self.counts @ np.log(self.each("unavailability")))

    @cached_property
    def _all_down_states(self) -> float:
        """Its logarithm: the ways to share each group's members among the phases of a repair."""
        return sum(
            _log_ways(node, count) for node, count in zip(self.nodes, self.counts.tolist(), strict=True)
        )

    def down_rank(self, group: int, size: int) -> int:
        """In how many states of the others, out of `size`, a member may get jobs while it is down."""
        node, count = self.nodes[group], int(self.counts[group])
        if not (node.fails and node.accepts_when_down):
            return 0
        if self.stage.strategy != "selective":
            return size
        if not self.switching.all():
            return 0
        others = self._all_down_states - _log_ways(node, count) + _log_ways(node, count - 1)
        return round(math.exp(min(others, math.log(size))))


def _log_ways(node: Node, count: int) -> float:
    return math.log(math.comb(count + phase_count(node) - 2, count))
