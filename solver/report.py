"""Answers. Times are in the system's `time_unit` and are those of completed jobs."""

import math
from collections.abc import Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from typing import Any

import numpy as np

from solver.errors import Unsupported


@dataclass(frozen=True, kw_only=True)
class Sensitivity:
    """Elasticities: the objective's change in percent when the node's figure rises by one percent."""

    speed: float
    mttf: float
    mttr: float


@dataclass(frozen=True, kw_only=True)
class NodeReport:
    """One node's share, load and response time."""

    name: str
    stage: str | None
    weight: float
    traffic_share: float
    """The share of the stage's arrivals sent here, over all configurations."""
    utilisation: float
    """Throughput over capacity, which allows for time down."""
    mean_jobs: float
    mean_response_time: float | None
    """Null if the node completes no jobs."""
    throughput: float
    availability: float
    percentiles: dict[str, float] | None = None
    queue_length_distribution: list[float] | None = None
    """The probabilities of 0, 1, 2, ... jobs present."""
    sensitivity: Sensitivity | None = None
    share_now: float | None = None
    kind: str | None = None
    cost: float | None = None


@dataclass(frozen=True, kw_only=True)
class StageReport:
    """One stage's traffic, and the time that a visit to it takes."""

    name: str | None
    arrival_rate: float
    throughput: float
    mean_jobs: float
    mean_response_time: float | None
    """Of one visit."""
    half_width_95: float | None = None
    routing_table: "list[TableEntry] | None" = None


@dataclass(frozen=True, kw_only=True)
class Losses:
    """Shares of all arriving jobs; they sum to `loss_probability`."""

    no_eligible_node: float = 0.0
    queue_limit: float = 0.0
    failure: float = 0.0
    undetected_outage: float = 0.0
    timeout: float = 0.0
    quota: float = 0.0


@dataclass(frozen=True, kw_only=True)
class Margin:
    """The highest values of `arrival_rate` at which no node is sent more than it can serve or its quota."""

    max_arrival_rate: float | None
    """While all nodes are up. Null if `arrival_rate` loads no node."""
    max_arrival_rate_one_down: float | None
    """During the worst single outage, a shared one included."""
    sustained_arrival_rate: float | None = None
    """In the long run, with the time lost to outages. It is never above `max_arrival_rate`."""


@dataclass(frozen=True, kw_only=True)
class TableEntry:
    """The weights to use while these nodes are down."""

    down: list[str]
    probability: float
    weights: dict[str, float]


@dataclass(frozen=True, kw_only=True)
class Baseline:
    """What other weights would give, for comparison."""

    mean_response_time: float | None
    """Null if these weights overload a node."""
    loss_probability: float | None
    objective_value: float | None
    gain: float | None
    """The share of this baseline's objective that the best weights save."""
    gain_half_width_95: float | None = None
    """Of a simulated gain."""
    margin: Margin | None = None
    cost: float | None = None


@dataclass(frozen=True, kw_only=True)
class Search:
    """How the weights were found."""

    name: str
    converged: bool
    evaluations: int
    optimality: float | None
    """The relative improvement that a further step is predicted to bring; null if not measured."""
    objective: str
    objective_value: float
    max_loss: float | None = None


@dataclass(frozen=True, kw_only=True)
class Iteration:
    """How the fixed point of a network with feedback was reached."""

    converged: bool
    rounds: int
    change: float


@dataclass(frozen=True, kw_only=True)
class Run:
    """What a simulation did."""

    seed: int
    replications: int
    jobs: int
    failures: int
    precision_met: bool
    loss_half_width_95: float
    percentile_half_widths_95: dict[str, float] | None = None
    approximations: list[str] | None = None
    """How the run departs from playing out every job."""


@dataclass(frozen=True, kw_only=True)
class Report:
    """A system's figures at its weights. Times and rates are in `time_unit`."""

    mean_response_time: float
    half_width_95: float | None = None
    percentiles: dict[str, float] | None = None
    throughput: float
    loss_probability: float
    loss_by_cause: Losses
    time_unit: str
    method: str
    error_estimate: float | None
    """Relative: 0 when exact, null when unknown."""
    margin: Margin | None = None
    warnings: list[str] = field(default_factory=list)
    nodes: list[NodeReport]
    stages: list[StageReport] | None = None
    routing_table: list[TableEntry] | None = None
    baselines: dict[str, Baseline] | None = None
    search: Search | None = None
    iteration: Iteration | None = None
    run: Run | None = None
    verification: "Report | None" = None
    """A simulation of the same system at the same weights."""
    cost: float | None = None
    """Money per `time_unit`, if the system has prices."""
    currency: str | None = None


def percentile_name(percent: float) -> str:
    return f"p{percent:.12g}"


def as_json(answer: Any) -> Any:
    """Plain JSON values. A field whose default is None is left out while it is None."""
    if is_dataclass(answer):
        pairs = ((part, getattr(answer, part.name)) for part in fields(answer))
        return {part.name: as_json(value) for part, value in pairs if not (value is part.default is None)}
    if isinstance(answer, Mapping):
        return {key: as_json(value) for key, value in answer.items()}
    if isinstance(answer, list | tuple | np.ndarray):
        return [as_json(value) for value in answer]
    if isinstance(answer, np.generic):
        answer = answer.item()
    if isinstance(answer, float) and not math.isfinite(answer):
        raise Unsupported(
            "The rates are too far apart for floating point to give an answer. Check their units."
        )
    return answer
