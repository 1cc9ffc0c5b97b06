"""What has been fitted to one node, or to one kind of nodes. Times are seconds."""

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any, Self

from app.reading.requests.answer import Basis, CurvePoint, Model
from app.reading.requests.statistics.latency import fitted_curve
from app.reading.requests.statistics.shape import Shape
from solver.system import Node

_UP_TO_THE_LIMIT = (
    "The log cannot show how much of the configuration's limit on connections can be served at once. As a "
    "guess, the capacity is the least that fits the log. It may be much higher, and predictions for more "
    "traffic are then too slow. If the node can serve them all at full speed, give servers"
)


@dataclass(frozen=True, kw_only=True)
class NodeFit:
    node: Node
    """Only its service rate, servers and curve mean anything."""
    slowest: Node
    """The node with the least capacity that also fits."""
    quickest: Node | None
    """That with the most; None if there is no bound."""
    model: Model
    shape: Shape
    servers_basis: Basis
    capacity_basis: Basis
    time_basis: Basis
    measured_up_to: float | None
    sample_size: int
    remark: str | None = None
    """Why the capacity is not a measurement. Nodes with the same remark share a warning."""
    overrun: float = 0.0
    """As `Visits.overrun`."""

    @property
    def service_time(self) -> float:
        return 1 / self.node.service_rate

    @property
    def parallelism(self) -> float:
        """The number of slots that would have the same capacity."""
        return self.node.speed / self.node.service_rate

    @cached_property
    def curve(self) -> list[CurvePoint]:
        return fitted_curve(self.node, self.slowest, self.quickest, self.shape.cv)

    @property
    def curve_fields(self) -> dict[str, Any]:
        """As a system file has them."""
        if self.node.slowdown:
            return {"slowdown": {str(jobs): factor for jobs, factor in self.node.slowdown}}
        return {"cores": self.node.cores} if self.node.cores else {}

    def limited_to(self, servers: int) -> Self:
        """With a balancer's limit on connections in place of guessed servers. The capacity does not rise."""
        node, remark = self.node, self.remark
        if servers > node.servers and not node.cores:
            remark = _UP_TO_THE_LIMIT
            if node.slowdown:
                factor = float(f"{node.slowdown_at(node.servers):.4g}")
                level = {node.servers: factor, servers: float(f"{factor * servers / node.servers:.6g}")}
                node = replace(node, slowdown=tuple((dict(node.slowdown) | level).items()))
            else:
                node = replace(node, cores=float(node.servers))
        quickest = self.quickest or Node(
            "", max(node.service_rate, self.slowest.service_rate), servers=servers
        )
        return replace(
            self,
            node=replace(node, servers=servers),
            slowest=replace(self.slowest, servers=min(servers, self.slowest.servers)),
            quickest=replace(quickest, servers=min(servers, quickest.servers)),
            servers_basis="configuration",
            remark=None if servers <= self.node.servers and self.model == "slots" else remark,
        )
