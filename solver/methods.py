"""The one table of which method can answer what."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

from solver.errors import Invalid, Unsupported
from solver.model.failures import phase_count
from solver.node.solving import is_plain
from solver.precision import check_percentiles
from solver.system import System

Method = Literal[
    "auto", "exact", "reduced", "two_state", "three_state", "lumped", "isolated", "two_stage", "backlog"
]


@dataclass(frozen=True)
class Support:
    networks: bool = False
    tables: bool = True
    all_node_fields: bool = True
    """`servers`, `queue_limit`, `on_failure` and `repair_cv`."""


SUPPORT: dict[str, Support] = {
    "auto": Support(networks=True),
    "exact": Support(),
    "reduced": Support(tables=False),
    "two_state": Support(tables=False),
    "three_state": Support(tables=False, all_node_fields=False),
    "lumped": Support(tables=False, all_node_fields=False),
    "isolated": Support(networks=True),
    "two_stage": Support(networks=True),
    "backlog": Support(networks=True),
}


def check_question(
    system: System,
    method: str,
    tolerance: float,
    percentiles: Sequence[float] = (),
    queue_lengths: bool = False,
) -> None:
    """Refuses, before any work, what `method` cannot answer about `system`."""
    if method not in SUPPORT:
        raise Invalid(f"method must be one of {', '.join(SUPPORT)}, not {method!r}.", field="method")
    if not 0 < tolerance < 1:
        raise Invalid(f"tolerance must be above 0 and below 1, not {tolerance:g}.", field="tolerance")
    check_percentiles(percentiles)
    _check_analysable(system)

    support = SUPPORT[method]

    def refuse(what: str, way_out: str) -> Unsupported:
        return Unsupported(f"The method {method} cannot {what}. Use {way_out}.", field="method")

    if not (system.is_pool or support.networks):
        raise refuse(
            "solve stages in series or with feedback", "auto, isolated, two_stage, backlog or simulate"
        )
    if not support.tables and any(stage.strategy == "table" for stage in system.stages):
        raise refuse("solve a routing table", "exact")
    if not support.all_node_fields:
        for node in system.nodes:
            if not is_plain(node):
                fields = "servers, queue_limit, on_failure or repair_cv"
                raise refuse(f"model the {fields} of node {node.name!r}", "exact or reduced")
    if queue_lengths and not system.is_pool:
        raise Unsupported(
            "Queue-length distributions are computed for a single pool. Leave out queue_lengths, "
            "or evaluate one stage alone.",
            field="queue_lengths",
        )


def _check_analysable(system: System) -> None:
    if system.shared_failures:
        raise Unsupported(
            "The analysis needs independent failures, so it cannot model shared_failures. Use simulate.",
            field="shared_failures",
        )
    for node in system.nodes:
        if node.service_cv != 1:
            raise Unsupported(
                f"Node {node.name!r}: the analysis needs exponential service times, a service_cv of 1. "
                "Use simulate.",
                field="service_cv",
            )
        phase_count(node)
