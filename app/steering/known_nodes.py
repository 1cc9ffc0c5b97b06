"""What a system file tells steering: each node's curve, usual speed and quota."""

from dataclasses import dataclass, field
from typing import Self

from app.balancers.addresses import parse_address
from app.balancers.live import NodeReading
from app.reading.units import convert
from solver.errors import Unsupported
from solver.system import Node, Stage, System


@dataclass(frozen=True)
class KnownNodes:
    """Nodes by name and by address, with rates per second. Steering sees outages for itself."""

    nodes: dict[str, Node] = field(default_factory=dict)
    stage: Stage | None = None

    @classmethod
    def of(cls, system: System) -> Self:
        if len(system.stages) > 1:
            raise Unsupported("Steering sets the weights of one pool. Give a system file with one stage.")
        (stage,), seconds = system.stages, convert(1.0, system.time_unit, "s")
        nodes: dict[str, Node] = {}
        for node in stage.nodes:
            described = Node(
                node.name,
                node.service_rate / seconds,
                servers=node.servers,
                slowdown=node.slowdown,
                cores=node.cores,
                queue_limit=node.queue_limit,
                service_cv=node.service_cv,
                service_shape=node.service_shape,
                max_rate=node.max_rate and node.max_rate / seconds,
            )
            nodes |= {host_and_port(text): described for text in (node.address, node.name) if text}
        return cls(nodes, stage)

    def match(self, node: NodeReading) -> Node | None:
        names = (host_and_port(text) for text in (node.name, node.address) if text)
        return next((self.nodes[name] for name in names if name in self.nodes), None)


def host_and_port(text: str) -> str:
    """One spelling for an address. Any other text is returned as it is."""
    address = parse_address(text)
    return address.host_and_port if address and (address.port or address.scheme) else text
