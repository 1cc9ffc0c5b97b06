"""Nodes that are identical, weight included, behave alike and are solved once."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Flags, Floats, Indices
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
