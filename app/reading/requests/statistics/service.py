"""What is estimated of a node's service, by whichever method."""

from dataclasses import dataclass

from app.reading.requests.answer import Basis, Model
from solver.arrays import Floats
from solver.system import Node

# Ratios of the highest capacity that fits to the lowest: up to which it is measured, and beyond which it is a
# guess. Between them, the written capacity is at most BOLDEST times the lowest.
MEASURED, _SETTLED, BOLDEST = 1.2, 1.6, 1.15

NEVER_FULL = (
    "The log shows no waiting, so it cannot show servers. The figure is a guess, the fewest that fit the "
    "log; there may be many more, and predictions for more traffic are then too slow"
)


@dataclass(frozen=True, kw_only=True)
class Service:
    """The nodes here have only servers and a curve. Their unit of time is the mean of `times`."""

    node: Node
    times: Floats
    """A sample of service times, each as if the job were alone."""
    servers_basis: Basis
    capacity_basis: Basis
    slowest: Node
    """The description with the least capacity that also fits the log."""
    quickest: Node | None
    """That with the most. None if the log sets no bound."""
    model: Model = "slots"
    remark: str | None = None
    """Why the capacity is not a measurement. Nodes with the same remark share a warning."""


def basis_of(spread: float) -> Basis:
    """Of a capacity, from the ratio of the highest that fits to the lowest."""
    return "measured" if spread <= MEASURED else "inferred" if spread <= _SETTLED else "guess"


def as_stated(node: Node, times: Floats) -> Service:
    model: Model = "shared" if node.cores else "batching" if node.slowdown else "slots"
    return Service(
        node=node,
        times=times,
        servers_basis="given",
        capacity_basis="given",
        slowest=node,
        quickest=node,
        model=model,
    )
