"""A pool in a running balancer: what can be read of it, and how its weights are set.

Only the command line and the Python library use these. The HTTP service connects to no balancer.
"""

from collections.abc import Mapping
from dataclasses import dataclass
from typing import Literal, NamedTuple, Protocol

from solver.system import Balancer, Dispatch

# "down" is known to the balancer, which avoids the node. "unreachable" is known only to the monitoring.
NodeState = Literal["up", "down", "unreachable", "drained", "backup"]


class NodeReading(NamedTuple):
    name: str
    weight: float
    state: NodeState = "up"
    in_flight: float = 0.0
    successes: float = 0.0
    """A counter, as are `errors` and `job_seconds`."""
    errors: float = 0.0
    job_seconds: float | None = None
    """The integral of the jobs in flight, where the source times each job."""
    address: str | None = None
    configured_weight: float | None = None
    """What a reload would give it, where that is known."""


@dataclass(frozen=True)
class PoolReading:
    nodes: tuple[NodeReading, ...]
    balancer: Balancer
    dispatch: Dispatch
    generation: str = ""
    """Changes when the balancer loads its configuration anew."""
    trouble: str | None = None
    """Why the counts cannot be used. The weights are right even so."""
    is_copy: bool = False
    """The weights are in a copy of the user's file, so any that is not the configured one is steering's."""
    needs_write: bool = False
    """That copy is out of date."""

    @property
    def weights(self) -> dict[str, float]:
        return {node.name: node.weight for node in self.nodes}


class LivePool(Protocol):
    """`read` and `write` raise an `ApportionError` whose detail says what went wrong."""

    title: str
    identity: str
    """The same for every controller of these weights."""
    weight_range: tuple[int, int]
    is_sampled: bool
    """Whether it shows one balancer at this instant, and so is read many times for each decision."""

    def read(self) -> PoolReading: ...

    def write(self, weights: Mapping[str, float]) -> None:
        """Set the weights of these nodes, and leave the others alone."""
