"""The system being described. Every rate is per `System.time_unit`; an instance that exists is valid."""

import math
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Invalid, TooLarge, Unsupported

Strategy = Literal["fixed", "selective", "table"]
OnFailure = Literal["keep", "lose_current", "flush", "flush_waiting"]

MAX_NODES = 5_000
MAX_STAGES = 200
MAX_SERVERS = 10_000
MAX_QUEUE_LIMIT = 1_000_000
MAX_CV = 100.0
# Products of several rates must stay inside floating point.
SMALLEST_RATE, LARGEST_RATE = 1e-30, 1e30
SMALLEST_WEIGHT_RATIO = 1e-200
# Probabilities typed to six places may miss 1 by this much.
PROBABILITY_SLACK = 1e-5


def check_rate(owner: str, name: str, value: float, *, zero_allowed: bool = False) -> None:
    if not math.isfinite(value) or value < 0 or (value == 0 and not zero_allowed):
        wanted = "0 or more" if zero_allowed else "above 0"
        raise Invalid(f"{owner}: {name} must be a finite number {wanted}, not {value:g}.", field=name)
    if value and not SMALLEST_RATE <= value <= LARGEST_RATE:
        raise Unsupported(
            f"{owner}: {name} is {value:g}, outside the supported {SMALLEST_RATE:g} to {LARGEST_RATE:g}. "
            "Check its unit, or choose another time_unit.",
            field=name,
        )


def _check_range(owner: str, name: str, value: float, lowest: float, highest: float) -> None:
    if not value >= lowest:
        raise Invalid(f"{owner}: {name} must be at least {lowest:g}, not {value}.", field=name)
    if value > highest:
        raise TooLarge(f"{owner}: {name} is above the limit of {highest:,.0f}.", field=name)


def _check_weight(owner: str, weight: float) -> None:
    if not math.isfinite(weight) or weight < 0:
        raise Invalid(f"{owner}: weight must be a finite number 0 or more, not {weight:g}.", field="weight")


def _check_choice(owner: str, name: str, value: str, choices: tuple[str, ...]) -> None:
    if value not in choices:
        raise Invalid(f"{owner}: {name} must be one of {', '.join(choices)}, not {value!r}.", field=name)


def _repeated(names: Iterable[str | None]) -> list[str | None]:
    return [name for name, times in Counter(names).items() if times > 1]


@dataclass(frozen=True)
class Node:
    """A queue with its servers. Nodes that compare equal behave alike, whatever their names and weights."""

    name: str = field(compare=False)
    service_rate: float
    failure_rate: float = 0.0
    repair_rate: float = 0.0
    weight: float | None = field(default=None, compare=False)
    accepts_when_down: bool = True
    servers: int = 1
    queue_limit: int | None = None
    on_failure: OnFailure = "keep"
    repair_cv: float = 1.0
    service_cv: float = 1.0
    address: str | None = field(default=None, compare=False)

    def __post_init__(self) -> None:
        owner = f"Node {self.name!r}"
        check_rate(owner, "service_rate", self.service_rate)
        check_rate(owner, "failure_rate", self.failure_rate, zero_allowed=True)
        check_rate(owner, "repair_rate", self.repair_rate, zero_allowed=not self.fails)
        if self.weight is not None:
            _check_weight(owner, self.weight)
        _check_range(owner, "servers", self.servers, 1, MAX_SERVERS)
        if self.queue_limit is not None:
            _check_range(owner, "queue_limit", self.queue_limit, 1, MAX_QUEUE_LIMIT)
        _check_choice(owner, "on_failure", self.on_failure, get_args(OnFailure))
        _check_range(owner, "repair_cv", self.repair_cv, 0, MAX_CV)
        _check_range(owner, "service_cv", self.service_cv, 0, MAX_CV)
        for rate in ("service_rate", "failure_rate", "repair_rate"):  # An int would make integer matrices.
            object.__setattr__(self, rate, float(getattr(self, rate)))

    @property
    def fails(self) -> bool:
        return self.failure_rate > 0

    @property
    def availability(self) -> float:
        return self.repair_rate / (self.failure_rate + self.repair_rate) if self.fails else 1.0

    @property
    def unavailability(self) -> float:
        """Not `1 - availability`, which loses the digits of a reliable node."""
        return self.failure_rate / (self.failure_rate + self.repair_rate) if self.fails else 0.0

    @property
    def serves_when_down(self) -> bool:
        """Under `flush_waiting` it is the waiting room that fails, and the servers run on."""
        return self.on_failure == "flush_waiting"

    @property
    def usable_servers(self) -> int:
        return min(self.servers, self.queue_limit or self.servers)

    @property
    def capacity(self) -> float:
        """Jobs completed per unit time if there were always work."""
        return self.usable_servers * self.service_rate * (1.0 if self.serves_when_down else self.availability)

    @property
    def saturation_rate(self) -> float:
        """The mean arrival rate at which the queue stops being stable."""
        if self.queue_limit is not None or (self.fails and self.on_failure in ("flush", "flush_waiting")):
            return math.inf
        if self.on_failure == "lose_current":
            return self.servers * (self.service_rate + self.failure_rate) * self.availability
        return self.capacity

    @property
    def drops_jobs(self) -> bool:
        return self.queue_limit is not None or (self.fails and self.on_failure != "keep")


@dataclass(frozen=True)
class TableRow:
    """The weights to use while exactly these nodes are down. A node left out of `weights` gets nothing."""

    down: tuple[str, ...]
    weights: Mapping[str, float]


@dataclass(frozen=True)
class Stage:
    """Parallel nodes behind one router. A lone pool is a stage with no name.

    Under `table`, a configuration with no row is routed as under `selective`.
    """

    nodes: tuple[Node, ...]
    strategy: Strategy = "selective"
    routing_table: tuple[TableRow, ...] = ()
    name: str | None = None
    next: Mapping[str, float] | None = None
    arrival_rate: float = 0.0

    def __post_init__(self) -> None:
        if not self.nodes:
            raise Invalid(f"{self.label} needs at least one node.", field="nodes")
        _check_choice(self.label, "strategy", self.strategy, get_args(Strategy))
        check_rate(self.label, "arrival_rate", self.arrival_rate, zero_allowed=True)
        for name in _repeated(node.name for node in self.nodes):
            raise Invalid(f"{self.label} has more than one node with the name {name!r}.", field="nodes")
        unweighted = [node.name for node in self.nodes if node.weight is None]
        if 0 < len(unweighted) < len(self.nodes):
            raise Invalid(
                f"Node {unweighted[0]!r} has no weight but others do: give every node a weight, or none.",
                field="nodes",
            )
        given = [node.weight for node in self.nodes if node.weight]
        if given and min(given) / max(given) < SMALLEST_WEIGHT_RATIO:
            raise Unsupported(
                f"{self.label} has weights of {min(given):g} and {max(given):g}, too far apart for floating "
                "point. Use a weight of 0 for a standby.",
                field="nodes",
            )
        self._check_table()

    def _check_table(self) -> None:
        if self.routing_table and self.strategy != "table":
            raise Invalid(
                f"{self.label} has a routing_table, which needs strategy table, not {self.strategy}.",
                field="routing_table",
            )
        by_name = {node.name: node for node in self.nodes}
        seen = set()
        for index, row in enumerate(self.routing_table):
            where = f"routing_table[{index}]"
            for name in (*row.down, *row.weights):
                if name not in by_name:
                    raise Invalid(f"{where} names an unknown node {name!r}.", field=where)
            if frozenset(row.down) in seen:
                raise Invalid(f"{where} repeats the configuration with {list(row.down)} down.", field=where)
            seen.add(frozenset(row.down))
            for name, weight in row.weights.items():
                _check_weight(f"{where}, node {name!r}", weight)
                if weight > 0 and name in row.down and not by_name[name].accepts_when_down:
                    raise Invalid(
                        f"{where} sends jobs to {name!r} while it is down, but accepts_when_down is false.",
                        field=where,
                    )

    @property
    def label(self) -> str:
        return "The pool" if self.name is None else f"Stage {self.name!r}"

    @property
    def has_weights(self) -> bool:
        return self.nodes[0].weight is not None

    @cached_property
    def weights(self) -> Floats:
        """The nodes' weights, summing to 1. Equal if none is given or all are 0."""
        given = np.array([node.weight or 0.0 for node in self.nodes], dtype=float)
        scaled = given / given.max() if given.any() else np.ones(len(given))
        scaled /= scaled.sum()
        scaled.flags.writeable = False
        return scaled

    @cached_property
    def accepts_when_down(self) -> Flags:
        return np.array([node.accepts_when_down for node in self.nodes], dtype=bool)

    @property
    def drops_jobs(self) -> bool:
        return any(node.drops_jobs for node in self.nodes)

    @property
    def refusal_probability(self) -> float:
        """That no node is eligible."""
        return 0.0 if self.accepts_when_down.any() else math.prod(node.unavailability for node in self.nodes)

    @property
    def can_lose_jobs(self) -> bool:
        can_refuse = all(node.fails and not node.accepts_when_down for node in self.nodes)
        return can_refuse or self.drops_jobs

    def with_weights(self, weights: Iterable[float]) -> Self:
        pairs = zip(self.nodes, weights, strict=True)
        return replace(self, nodes=tuple(replace(node, weight=float(weight)) for node, weight in pairs))


@dataclass(frozen=True)
class SharedFailure:
    """One outage that stops several nodes at once. `nodes` holds (stage name, node name) pairs."""

    name: str
    nodes: tuple[tuple[str | None, str], ...]
    failure_rate: float
    repair_rate: float
    repair_cv: float = 1.0

    def __post_init__(self) -> None:
        owner = f"Shared failure {self.name!r}"
        check_rate(owner, "failure_rate", self.failure_rate)
        check_rate(owner, "repair_rate", self.repair_rate)
        _check_range(owner, "repair_cv", self.repair_cv, 0, MAX_CV)
        if not self.nodes:
            raise Invalid(f"{owner} stops no node.", field="shared_failures")


@dataclass(frozen=True)
class System:
    """Jobs arrive at the first stage at `arrival_rate`. With no `next` anywhere the stages are a pipeline."""

    arrival_rate: float
    stages: tuple[Stage, ...]
    time_unit: str = "s"
    shared_failures: tuple[SharedFailure, ...] = ()

    @classmethod
    def pool(
        cls,
        arrival_rate: float,
        nodes: Iterable[Node],
        strategy: Strategy = "selective",
        routing_table: Iterable[TableRow] = (),
    ) -> Self:
        return cls(arrival_rate, (Stage(tuple(nodes), strategy, tuple(routing_table)),))

    def __post_init__(self) -> None:
        if not self.stages:
            raise Invalid("The system needs at least one stage.", field="stages")
        for what, count, limit in (
            ("stages", len(self.stages), MAX_STAGES),
            ("nodes", len(self.nodes), MAX_NODES),
        ):
            if count > limit:
                raise TooLarge(f"The system has {count:,} {what}; the limit is {limit:,}.", field=what)
        fed_elsewhere = any(stage.arrival_rate for stage in self.stages)
        check_rate("The system", "arrival_rate", self.arrival_rate, zero_allowed=fed_elsewhere)
        for name in _repeated(stage.name for stage in self.stages):
            raise Invalid(f"More than one stage has the name {name!r}.", field="stages")
        self._check_paths()
        known = {(stage.name, node.name) for stage in self.stages for node in stage.nodes}
        for failure in self.shared_failures:
            for place in failure.nodes:
                if place not in known:
                    raise Invalid(
                        f"Shared failure {failure.name!r} names an unknown node {place[1]!r}.",
                        field="shared_failures",
                    )

    def _check_paths(self) -> None:
        linked = self.transfers > 0
        reached = _spread(self.outside_rates > 0, linked)
        can_leave = _spread(self.transfers.sum(axis=1) < 1 - 1e-12, linked.T)
        for index, stage in enumerate(self.stages):
            if not reached[index]:
                raise Invalid(f"{stage.label} is unreachable: no job ever arrives.", field=f"stages[{index}]")
            if not can_leave[index]:
                raise Invalid(
                    f"{stage.label} has no exit: no path from it leaves the network. "
                    "Make some stage's next probabilities sum to less than 1.",
                    field=f"stages[{index}].next",
                )

    @cached_property
    def transfers(self) -> Floats:
        """The probability that a job finishing at the row's stage goes on to the column's."""
        count = len(self.stages)
        if all(stage.next is None for stage in self.stages):
            return np.eye(count, k=1)
        position = {stage.name: index for index, stage in enumerate(self.stages)}
        matrix = np.zeros((count, count))
        for index, stage in enumerate(self.stages):
            where = f"stages[{index}].next"
            for name, probability in (stage.next or {}).items():
                if name not in position:
                    raise Invalid(f"{stage.label}: next names an unknown stage {name!r}.", field=where)
                if not probability >= 0:
                    raise Invalid(f"{stage.label}: next[{name!r}] must be a probability.", field=where)
                matrix[index, position[name]] = probability
            total = sum((stage.next or {}).values())
            if total > 1 + PROBABILITY_SLACK:
                raise Invalid(f"{stage.label}: next probabilities sum to {total:g}, above 1.", field=where)
            matrix[index] /= max(total, 1.0)
        return matrix

    @property
    def outside_rates(self) -> Floats:
        """The rate at which jobs enter each stage from outside."""
        rates = np.array([stage.arrival_rate for stage in self.stages], dtype=float)
        rates[0] += self.arrival_rate
        return rates

    @property
    def nodes(self) -> tuple[Node, ...]:
        return tuple(node for stage in self.stages for node in stage.nodes)

    @property
    def drops_jobs(self) -> bool:
        """Whether the weights can change the loss."""
        return any(stage.drops_jobs for stage in self.stages)

    @property
    def is_pool(self) -> bool:
        """One stage, visited once."""
        return len(self.stages) == 1 and not self.transfers.any()

    def with_weights(self, weights: Sequence[float] | Floats) -> Self:
        """`weights` runs over the nodes of every stage in turn."""
        ends = np.cumsum([len(stage.nodes) for stage in self.stages])
        parts = zip(self.stages, np.split(np.asarray(weights), ends[:-1]), strict=True)
        return replace(self, stages=tuple(stage.with_weights(part) for stage, part in parts))

    def with_strategy(self, strategy: Strategy) -> Self:
        stages = (
            replace(
                stage, strategy=strategy, routing_table=stage.routing_table if strategy == "table" else ()
            )
            for stage in self.stages
        )
        return replace(self, stages=tuple(stages))


def _spread(marked: Flags, linked: Flags) -> Flags:
    """Everything that links lead to from the marked stages."""
    while (grown := marked | linked[marked].any(axis=0)).sum() > marked.sum():
        marked = grown
    return marked
