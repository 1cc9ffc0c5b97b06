"""A `System` back as a document."""

from collections.abc import Mapping
from dataclasses import fields, replace
from typing import Any

from app.reading.schema import BALANCER_FIELDS
from solver.system import Degraded, Node, SharedFailure, Stage, System

_WHOLE_NUMBERS = (
    "servers",
    "queue_limit",
    "balancer_count",
    "retries",
    "choice_count",
    "min_count",
    "max_count",
)
_SINCE_FORMAT_2 = frozenset([*BALANCER_FIELDS, "load_profile", "service_shape", "max_rate", "model"])
_SINCE_FORMAT_3 = frozenset(
    [
        *("slowdown", "cores", "degraded", "measured_up_to", "rate_window", "choice_count", "retry_posts"),
        *("cost", "cost_per_job", "currency", "kind", "min_count", "max_count"),
    ]
)


def system_document(system: System) -> dict[str, Any]:
    """Plain rates, no defaults and a fixed order, so a system has one document, which reads back to it."""
    document: dict[str, Any] = {"arrival_rate": float(system.arrival_rate), "time_unit": system.time_unit}
    if system.currency:
        document["currency"] = system.currency
    with_kinds = _needs_kinds(system)
    if system.is_pool and system.stages[0].name is None:
        document |= _stage(system.stages[0], with_kinds)
    else:
        document["stages"] = [_stage(stage, with_kinds) for stage in system.stages]
    if failures := _all_failures(system):
        document["shared_failures"] = [_shared_failure(failure) for failure in failures]
    if system.load_profile:
        document["load_profile"] = [
            {"duration": float(period.duration), "factor": float(period.factor)}
            for period in system.load_profile
        ]
    return document


def format_of(document: Mapping[str, Any]) -> int:
    """The earliest format of saved systems that holds a document from `system_document`."""
    pools = [document, *document.get("stages", ())]
    parts = [*pools, *(node for pool in pools for node in pool.get("nodes", ()))]
    has_new_rule = any(
        pool.get("dispatch") == "least_time" or pool.get("balancer") == "traefik" for pool in pools
    )
    if has_new_rule or not all(_SINCE_FORMAT_3.isdisjoint(part) for part in parts):
        return 3
    return 1 if all(_SINCE_FORMAT_2.isdisjoint(part) for part in parts) else 2


def _needs_kinds(system: System) -> bool:
    """A plain `count` is written as its nodes alone, as in the earlier formats, so that it keeps its id."""
    return system.has_prices or any(
        node.max_count is not None or (node.kind and node.name.rpartition("-")[0] != node.kind)
        for stage in system.stages
        for node in (*stage.nodes, *stage.spare_kinds)
    )


def _all_failures(system: System) -> list[SharedFailure]:
    """Each with the spare kinds that it stops, as a file has it."""
    spare = {failure.name: failure for failure in system.spare_failures}
    joined = [
        replace(failure, nodes=failure.nodes + spare.pop(failure.name).nodes)
        if failure.name in spare
        else failure
        for failure in system.shared_failures
    ]
    return [*joined, *spare.values()]


def _stage(stage: Stage, with_kinds: bool) -> dict[str, Any]:
    document: dict[str, Any] = {} if stage.name is None else {"name": stage.name}
    document["strategy"] = stage.strategy
    for part in fields(stage):
        if part.name in BALANCER_FIELDS and (value := getattr(stage, part.name)) != part.default:
            document[part.name] = _plain(part.name, value)
    # A list of times may be long, so one that all the nodes share is written once.
    shape = stage.nodes[0].service_shape
    nodes = (*stage.nodes, *stage.spare_kinds)
    is_shared = isinstance(shape, tuple) and all(node.service_shape == shape for node in nodes)
    if is_shared:
        document["service_shape"] = _plain("service_shape", shape)
    left_out = {"service_shape"} if is_shared else set()
    left_out |= set() if with_kinds else {"kind"}
    document["nodes"] = [_node(node, left_out) for node in stage.nodes]
    document["nodes"] += [_node(node, left_out) | {"count": 0} for node in stage.spare_kinds]
    if stage.routing_table:
        document["routing_table"] = [
            {
                "down": sorted(row.down),
                "weights": {name: float(row.weights[name]) for name in sorted(row.weights)},
            }
            for row in stage.routing_table
        ]
    if stage.next is not None:
        document["next"] = {name: float(stage.next[name]) for name in sorted(stage.next)}
    if stage.arrival_rate:
        document["arrival_rate"] = float(stage.arrival_rate)
    return document


def _node(node: Node, left_out: set[str]) -> dict[str, Any]:
    document = {}
    for part in fields(node):
        value = None if part.name in left_out else getattr(node, part.name)
        default = node.default_servers if part.name == "servers" else part.default
        # Beside a repair rate, a failure rate of 0 shows that nothing was forgotten.
        if value != default or (part.name == "failure_rate" and node.repair_rate):
            document[part.name] = _plain(part.name, value)
    return document


def _plain(field: str, value: Any) -> Any:
    """1 and 1.0 must give one id."""
    if field == "slowdown":
        return {str(jobs): factor for jobs, factor in value}
    if isinstance(value, Degraded):
        figures = {"speed": value.speed, "failure_rate": value.onset_rate, "repair_rate": value.recovery_rate}
        return {name: float(figure) for name, figure in figures.items()}
    if isinstance(value, tuple):
        return list(value)
    if isinstance(value, bool | str):
        return value
    return int(value) if field in _WHOLE_NUMBERS and value == int(value) else float(value)


def _shared_failure(failure: SharedFailure) -> dict[str, Any]:
    return {
        "name": failure.name,
        "nodes": [node if stage is None else [stage, node] for stage, node in sorted(failure.nodes)],
        "failure_rate": float(failure.failure_rate),
        "repair_rate": float(failure.repair_rate),
        "repair_cv": float(failure.repair_cv),
    }
