"""What steering reports of each decision. Times are in seconds, and rates are per second."""

import math
from collections.abc import Iterator
from dataclasses import asdict, dataclass
from typing import Any, Literal

from app.steering.decision import Memory
from app.steering.estimation import Estimate
from app.steering.observation import Observation

# A speed that is known less well than this is mostly its prior, and is not shown.
_ROUGHEST_SHOWN = 0.5


@dataclass(frozen=True)
class SteeredNode:
    name: str
    state: str
    """healthy, new, unreliable, failing, on trial, down, drained or backup; unknown without data."""
    weight: float
    """Before this decision."""
    found_weight: float
    """The user's own, which a stop puts back."""
    target_weight: float | None
    """Where the steps lead."""
    service_time: float | None = None
    """Estimated, for one job alone."""
    in_flight: float | None = None
    throughput: float | None = None
    error_rate: float | None = None


@dataclass(frozen=True)
class SteeringDecision:
    pool: str
    action: Literal["hold", "set", "restore"]
    applied: bool
    """Whether the balancer's weights were changed. In a dry run they never are."""
    reason: str
    weights: dict[str, float]
    """After this decision; in a dry run, what they would be."""
    nodes: tuple[SteeredNode, ...] = ()
    arrival_rate: float | None = None
    """What the weights are planned for, which is the recent peak."""
    mean_response_time: float | None = None
    """Predicted by analysis, at the target weights."""
    gain: float | None = None
    """The part of the mean that they are predicted to save."""
    warnings: tuple[str, ...] = ()
    """Each is given once."""

    def to_dict(self) -> dict[str, Any]:
        return asdict(self)


def steered_nodes(
    observation: Observation, estimate: Estimate | None, memory: Memory, found: dict[str, float]
) -> Iterator[SteeredNode]:
    window = observation.window
    mean_jobs = window.mean_jobs.tolist() if window else []
    for place, node in enumerate(observation.pool.nodes if observation.pool else ()):
        state: str = "drained" if found[node.name] == 0 else node.state
        figures: dict[str, float | None] = {}
        if window is not None and estimate is not None:
            if node.name in memory.health:
                state = memory.health[node.name].status
                state = "new" if state == "healthy" and estimate.is_new[place] else state
            is_measured = estimate.speeds.deviations[place] < _ROUGHEST_SHOWN
            figures = {
                "service_time": float(1 / estimate.speeds.rates[place]) if is_measured else None,
                "in_flight": mean_jobs[place],
                "throughput": float(window.completions[:, place].sum()) / window.seconds,
                "error_rate": float(window.errors[place]) / window.seconds,
            }
        elif state not in ("drained", "backup"):
            state = "unknown"
        target = (memory.target or {}).get(node.name)
        yield SteeredNode(
            node.name, state, plain(node.weight), plain(found[node.name]), target and plain(target), **figures
        )


def plain(weight: float) -> float:
    """A whole weight as an int, so that it prints as one."""
    return int(weight) if float(weight).is_integer() else weight


def finite(value: float) -> float | None:
    return float(value) if math.isfinite(value) else None
