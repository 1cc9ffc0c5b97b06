"""Nodes as arrays. Identical nodes with equal weights form one group, which is worked out once."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property, lru_cache
from typing import Any, Self

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Flags, Floats, Indices
from solver.balanced.shapes import Shape, shape_of
from solver.system import Node

# The numbers of jobs at which a throughput curve is searched: up to 32,768, each 19% above the last.
_JOBS = 2 ** (np.arange(61) / 4)
# A node counts as saturated once its throughput is this near its speed.
_SATURATED = 0.98


@dataclass(frozen=True)
class Groups:
    """Each array has one entry for each group, and describes one of its nodes."""

    nodes: NDArray[np.object_]
    shapes: NDArray[np.object_]
    rates: Floats
    """Of a job that has the node to itself."""
    servers: Floats
    limits: Floats
    """The `queue_limit`, or infinity."""
    speeds: Floats
    has_curve: Flags
    variances: Floats
    """The service time's squared coefficient of variation."""
    peakedness: Floats
    residual_variances: Floats
    light_factors: Floats
    """These three are the `Shape`'s."""
    counts: Floats
    """An average over several configurations need not be whole."""
    weights: Floats

    @classmethod
    def of(cls, nodes: Sequence[Node], counts: Floats) -> Self:
        """With equal weights."""
        shapes = [shape_of(node) for node in nodes]
        pairs = zip(nodes, shapes, strict=True)
        return cls(
            nodes=np.array(nodes, dtype=object),
            shapes=np.array(shapes, dtype=object),
            rates=np.array([node.service_rate for node in nodes]),
            servers=np.array([node.usable_servers for node in nodes], dtype=float),
            limits=np.array([node.queue_limit or np.inf for node in nodes], dtype=float),
            speeds=np.array([node.speed for node in nodes]),
            has_curve=np.array([node.shares_processors for node in nodes]),
            variances=np.array([shape.variance for shape in shapes], dtype=float),
            peakedness=np.array([shape.peakedness for shape in shapes]),
            residual_variances=np.array([shape.residual_variance for shape in shapes]),
            light_factors=np.array([_light_factor(shape, node.usable_servers) for node, shape in pairs]),
            counts=counts,
            weights=np.ones(len(nodes)),
        )

    def __len__(self) -> int:
        return len(self.nodes)

    def take(self, chosen: Indices, **changes: Floats) -> Self:
        taken: dict[str, Any] = {name: changes.get(name, getattr(self, name))[chosen] for name in _FIELDS}
        return type(self)(**taken)

    def with_node(self, index: int, node: Node) -> Self:
        """One group's node replaced."""
        other = self.of([node], self.counts[[index]])
        changed: dict[str, Any] = {name: getattr(self, name).copy() for name in _FIELDS if name != "weights"}
        for name, values in changed.items():
            values[index] = getattr(other, name)[0]
        return replace(self, **changed)

    @cached_property
    def shares(self) -> Floats:
        """The weights, scaled to sum to 1 over all nodes."""
        return self.weights / (self.counts @ self.weights)

    @cached_property
    def speed(self) -> float:
        return float(self.counts @ self.speeds)

    @cached_property
    def curves(self) -> Indices:
        return np.flatnonzero(self.has_curve)

    @cached_property
    def processors(self) -> Floats:
        """The number of plain servers that would have the node's speed."""
        return np.minimum(self.speeds / self.rates, _JOBS[-1])

    def throughputs(self, jobs: Floats) -> Floats:
        """With so many jobs present, which need not be whole. The last axis runs over the groups."""
        result = np.minimum(jobs, self.servers) * self.rates
        for index in self.curves:
            result[..., index] = self.nodes[index].throughput(jobs[..., index])
        return result

    def jobs_for(self, throughputs: Floats) -> Floats:
        """The fewest jobs with which each node reaches this throughput, or else saturates."""
        wanted = np.minimum(throughputs, self.speeds)
        result = wanted / self.rates
        for index in self.curves:
            curve = np.maximum.accumulate(self.nodes[index].throughput(_JOBS))
            reached = min(wanted[index], _SATURATED * curve[-1])
            result[index] = np.interp(reached, np.append(0.0, curve), np.append(0.0, _JOBS))
        return result

    def level_for(self, rate: float, jobs_at: Callable[[Floats], Floats], lowest: float) -> float:
        """The level x at which nodes that hold `jobs_at(x)` complete `rate` jobs, or else saturate.

        `jobs_at` takes a column of levels. `lowest` is a level that is surely too low.
        """
        levels = lowest * _JOBS[:, None] ** 2
        totals = np.maximum.accumulate(self.throughputs(jobs_at(levels)) @ self.counts)
        return float(np.interp(min(rate, _SATURATED * totals[-1]), totals, levels[:, 0]))


_FIELDS = tuple(part.name for part in fields(Groups))
_light_factor = lru_cache(maxsize=4096)(Shape.light_factor)
