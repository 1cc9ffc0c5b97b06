"""A pool solved node by node, whichever method describes each node's surroundings."""

import math
from collections.abc import Callable, Iterable, Iterator, Sequence
from copy import copy
from dataclasses import dataclass
from functools import cached_property
from typing import Literal, Protocol

import scipy

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.node.environment import ArrivalGradient, Blend, Environment, NodeQueue
from solver.node.solving import EVERY_LEVEL, NodeSolver
from solver.pool.groups import Groups
from solver.progress import OnProgress, Progress, ignore_progress
from solver.report import percentile_name

# A number is a percentile of the response time, such as 99.
Measure = Literal["mean", "loss"] | float

# The loss probability may miss the tolerance by this factor without a warning: 1% by default.
LOSS_LEEWAY = 10
# Errors in a loss probability are measured against at least this, since rounding hides the digits of less.
SMALL_LOSS = 1e-10


class Surroundings(Protocol):
    """Every group's environment at one set of weights, for one job arriving per unit time."""

    def environment(self, group: int) -> Environment: ...

    def pull_back(self, gradients: Iterable[ArrivalGradient]) -> Floats:
        """Derivatives by each group's log weight, given those by each group's arrivals in turn."""


class PoolMethod(Protocol):
    @property
    def groups(self) -> Groups: ...

    def at(self, weights: Floats) -> Surroundings:
        """`weights` runs over groups, at any scale."""


class PoolSolution:
    """The caller has checked that the pool is stable at these weights."""

    def __init__(
        self,
        method: PoolMethod,
        arrival_rate: float,
        weights: Floats,
        progress: OnProgress = ignore_progress,
        solver: NodeSolver | Sequence[NodeSolver] = EVERY_LEVEL,
    ) -> None:
        """`solver` is for all groups, or for each."""
        self.method, self.groups = method, method.groups
        self.arrival_rate, self.weights = arrival_rate, weights
        self.surroundings = method.at(weights)
        self.solvers = [solver] * len(self.groups) if isinstance(solver, NodeSolver) else list(solver)
        self.queues: list[NodeQueue] = []
        for group, node in enumerate(self.groups.nodes):
            progress(Progress("Solving queues", group, len(self.groups)))
            self.queues.append(self.solvers[group].solve(node, self.environment(group)))
        self._percentiles: dict[float, float] = {}
        if not self.throughput > 0:
            raise Unsupported("Too few jobs complete for a response time to be computed. Check the rates.")

    def environment(self, group: int) -> Environment:
        return self.surroundings.environment(group).scaled(self.arrival_rate)

    def with_queues(self, queues: Sequence[NodeQueue], solvers: Sequence[NodeSolver]) -> "PoolSolution":
        """The same environments, with other solutions of the queues in them."""
        other = copy(self)
        other.queues, other.solvers, other._percentiles = list(queues), list(solvers), {}
        for name in ("throughput", "mean_response_time", "loss_probability"):
            vars(other).pop(name, None)
        return other

    def total(self, figure: str) -> float:
        """One field of `Flows`, summed over all nodes."""
        return float(self.groups.counts @ [getattr(queue.flows, figure) for queue in self.queues])

    @cached_property
    def throughput(self) -> float:
        return self.total("throughput")

    @cached_property
    def mean_response_time(self) -> float:
        return self.total("completing_jobs") / self.throughput

    @cached_property
    def no_eligible_node(self) -> float:
        return self.groups.stage.refusal_probability

    @cached_property
    def loss_probability(self) -> float:
        dropped = self.total("lost_to_limit") + self.total("lost_to_failure")
        return min(self.no_eligible_node + dropped / self.arrival_rate, 1.0)

    @property
    def rounding(self) -> float:
        errors = [queue.rounding * queue.flows.completing_jobs for queue in self.queues]
        return float(self.groups.counts @ errors) / self.total("completing_jobs")

    def tail(self, deadline: float) -> float:
        """The share of completed jobs that take longer than `deadline`."""
        return (
            float(self.groups.counts @ [queue.late_rate(deadline) for queue in self.queues]) / self.throughput
        )

    def value(self, measure: Measure) -> float:
        if isinstance(measure, str):
            return self.mean_response_time if measure == "mean" else self.loss_probability
        if measure not in self._percentiles:
            self._percentiles[measure] = percentile(self.tail, measure, self.mean_response_time)
        return self._percentiles[measure]

    def arrival_gradients(self, measure: Measure) -> Iterator[ArrivalGradient]:
        """The measure's derivatives by the arrivals of each group's environment in `surroundings`."""
        blend = self.blend(measure)
        for count, queue in zip(self.groups.counts, self.queues, strict=True):
            gradient, scale = queue.gradient(blend), count * self.arrival_rate
            yield ArrivalGradient(scale * gradient.up, scale * gradient.down)

    def gradient(self, measure: Measure) -> Floats:
        """The measure's derivatives by each group's log weight."""
        return self.surroundings.pull_back(self.arrival_gradients(measure))

    def blend(self, measure: Measure) -> Blend:
        """How the measure moves with any one node's figures, to first order."""
        if not isinstance(measure, str):
            deadline, step = self.value(measure), 1e-4
            fall = self.tail(deadline * (1 - step)) - self.tail(deadline * (1 + step))
            late = 2 * step * deadline / (max(fall, 1e-15) * self.throughput)
            return Blend(late=late, deadline=deadline, throughput=-late * (1 - measure / 100))
        if measure == "loss":
            return Blend(lost=1 / self.arrival_rate)
        return Blend(
            completing_jobs=1 / self.throughput, throughput=-self.mean_response_time / self.throughput
        )


@dataclass(frozen=True)
class Solved:
    """A solution, with the method that gave it and how good it is."""

    solution: PoolSolution
    method: str
    error_estimate: float | None
    warnings: tuple[str, ...] = ()
    seconds: float = 0.0
    """Roughly what solving again at other weights would take; 0 for the thesis's approximations."""


def percentile(tail: Callable[[float], float], percent: float, mean: float) -> float:
    """The time by which `percent` of jobs have finished, given the share that has not at any time."""
    wanted = math.log1p(-percent / 100)
    known: dict[float, float] = {}

    def excess(time: float) -> float:
        if time not in known:
            known[time] = math.log(max(tail(time), 1e-300)) - wanted
        return known[time]

    near = -mean * wanted
    factor = 3.0 if excess(near) > 0 else 1 / 3
    for _ in range(200):
        far = near * factor
        if excess(near) * excess(far) <= 0:
            return float(scipy.optimize.brentq(excess, near, far, xtol=1e-300, rtol=1e-12))
        near = far
    raise Unsupported(f"The percentile {percent:g} is too extreme to be resolved. Ask for a milder one.")


def named_percentiles(
    late_rate: Callable[[float], float], throughput: float, mean: float | None, wanted: Sequence[float]
) -> dict[str, float] | None:
    """`late_rate` gives the rate of jobs that complete, but take longer than a time."""
    if mean is None or not wanted:
        return None

    def tail(time: float) -> float:
        return late_rate(time) / throughput

    return {percentile_name(each): percentile(tail, each, mean) for each in wanted}
