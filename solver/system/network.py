"""The whole system: its stages, the paths between them, its traffic and its shared failures."""

from collections.abc import Iterable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

import numpy as np

from solver.arrays import Flags, Floats
from solver.errors import Invalid, TooLarge
from solver.system.checks import MAX_CV, check_range, check_rate, repeated
from solver.system.node import Node
from solver.system.stage import Stage, Strategy, TableRow
from solver.system.time_units import SECONDS

MAX_NODES = 5_000
MAX_STAGES = 200
MAX_PERIODS = 200_000
# Probabilities typed to six places may miss 1 by this much.
PROBABILITY_SLACK = 1e-5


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
        check_range(owner, "repair_cv", self.repair_cv, 0, MAX_CV)
        if not self.nodes:
            raise Invalid(f"{owner} stops no node.", field="shared_failures")


@dataclass(frozen=True)
class Period:
    """One step of a load profile: for `duration`, jobs arrive at `factor` times their usual rate."""

    duration: float
    factor: float

    def __post_init__(self) -> None:
        check_rate("load_profile", "duration", self.duration)
        check_rate("load_profile", "factor", self.factor, zero_allowed=True)


@dataclass(frozen=True)
class System:
    """Jobs arrive at the first stage at `arrival_rate`. With no `next` anywhere the stages are a pipeline."""

    arrival_rate: float
    stages: tuple[Stage, ...]
    time_unit: str = "s"
    shared_failures: tuple[SharedFailure, ...] = ()
    load_profile: tuple[Period, ...] = ()
    currency: str | None = None
    """The sign or code that the prices were written with, if any."""
    spare_failures: tuple[SharedFailure, ...] = ()
    """The shared failures again, by the same names, with the stages' `spare_kinds` that each would stop."""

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
            ("load_profile periods", len(self.load_profile), MAX_PERIODS),
        ):
            if count > limit:
                raise TooLarge(
                    f"The system has {count:,} {what}; the limit is {limit:,}.", field=what.split()[0]
                )
        if self.load_profile and not any(period.factor for period in self.load_profile):
            raise Invalid("Every factor of the load_profile is 0, so no job arrives.", field="load_profile")
        fed_elsewhere = any(stage.arrival_rate for stage in self.stages)
        check_rate("The system", "arrival_rate", self.arrival_rate, zero_allowed=fed_elsewhere)
        for name in repeated(stage.name for stage in self.stages):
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
    def seconds_per_unit(self) -> float:
        """For the rules whose constants are times."""
        if self.time_unit not in SECONDS:
            raise Invalid(
                f"time_unit must be one of {', '.join(SECONDS)}, not {self.time_unit!r}.", field="time_unit"
            )
        return float(SECONDS[self.time_unit])

    @property
    def has_prices(self) -> bool:
        nodes = (node for stage in self.stages for node in (*stage.nodes, *stage.spare_kinds))
        return any(node.cost or node.cost_per_job for node in nodes)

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

    def with_pool_fields(self, **fields: Any) -> Self:
        """The same fields, such as `dispatch`, set on every stage."""
        return replace(self, stages=tuple(replace(stage, **fields) for stage in self.stages))

    def with_traffic(self, factor: float) -> Self:
        """Every rate of arrivals from outside multiplied."""
        stages = tuple(replace(stage, arrival_rate=stage.arrival_rate * factor) for stage in self.stages)
        return replace(self, arrival_rate=self.arrival_rate * factor, stages=stages)


def _spread(marked: Flags, linked: Flags) -> Flags:
    """Everything that links lead to from the marked stages."""
    while (grown := marked | linked[marked].any(axis=0)).sum() > marked.sum():
        marked = grown
    return marked
