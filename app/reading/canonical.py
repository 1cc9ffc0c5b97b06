"""A `System` back as a document."""

from collections.abc import Mapping
from dataclasses import fields
from typing import Any

from app.reading.schema import BALANCER_FIELDS
from solver.system import Node, SharedFailure, Stage, System

_WHOLE_NUMBERS = ("servers", "queue_limit", "balancer_count", "retries")
_SINCE_FORMAT_2 = frozenset([*BALANCER_FIELDS, "load_profile", "service_shape", "max_rate", "model"])


def system_document(system: System) -> dict[str, Any]:
    """Plain rates, no defaults and a fixed order, so a system has one document, which reads back to it."""
    document: dict[str, Any] = {"arrival_rate": float(system.arrival_rate), "time_unit": system.time_unit}
    if system.is_pool and system.stages[0].name is None:
        document |= _stage(system.stages[0])
    else:
        document["stages"] = [_stage(stage) for stage in system.stages]
    if system.shared_failures:
        document["shared_failures"] = [_shared_failure(failure) for failure in system.shared_failures]
    if system.load_profile:
        document["load_profile"] = [
            {"duration": float(period.duration), "factor": float(period.factor)}
            for period in system.load_profile
        ]
    return document


def format_of(document: Mapping[str, Any]) -> int:
    """The earliest format of saved systems that holds a document from `system_document`: 1 or 2."""
    pools = [document, *document.get("stages", ())]
    parts = [*pools, *(node for pool in pools for node in pool.get("nodes", ()))]
    return 1 if all(_SINCE_FORMAT_2.isdisjoint(part) for part in parts) else 2


def _stage(stage: Stage) -> dict[str, Any]:
    document: dict[str, Any] = {} if stage.name is None else {"name": stage.name}
    document["strategy"] = stage.strategy
    for part in fields(stage):
        if part.name in BALANCER_FIELDS and (value := getattr(stage, part.name)) != part.default:
            document[part.name] = _plain(part.name, value)
    # A list of times may be long, so one that all the nodes share is written once.
    shape = stage.nodes[0].service_shape
    is_shared = isinstance(shape, tuple) and all(node.service_shape == shape for node in stage.nodes)
    if is_shared:
        document["service_shape"] = _plain("service_shape", shape)
    document["nodes"] = [_node(node, with_shape=not is_shared) for node in stage.nodes]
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


def _node(node: Node, *, with_shape: bool) -> dict[str, Any]:
    document = {}
    for part in fields(node):
        value = getattr(node, part.name) if with_shape or part.name != "service_shape" else None
        # Beside a repair rate, a failure rate of 0 shows that nothing was forgotten.
        if value != part.default or (part.name == "failure_rate" and node.repair_rate):
            document[part.name] = _plain(part.name, value)
    return document


def _plain(field: str, value: Any) -> Any:
    """1 and 1.0 must give one id."""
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
