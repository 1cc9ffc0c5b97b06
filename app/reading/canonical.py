"""A `System` back as a document."""

from dataclasses import fields
from typing import Any

from solver.system import Node, SharedFailure, Stage, System

_WHOLE_NUMBERS = ("servers", "queue_limit")


def system_document(system: System) -> dict[str, Any]:
    """Plain rates, no defaults and a fixed order, so a system has one document, which reads back to it."""
    document: dict[str, Any] = {"arrival_rate": float(system.arrival_rate), "time_unit": system.time_unit}
    if system.is_pool and system.stages[0].name is None:
        document |= _stage(system.stages[0])
    else:
        document["stages"] = [_stage(stage) for stage in system.stages]
    if system.shared_failures:
        document["shared_failures"] = [_shared_failure(failure) for failure in system.shared_failures]
    return document


def _stage(stage: Stage) -> dict[str, Any]:
    document: dict[str, Any] = {} if stage.name is None else {"name": stage.name}
    document |= {"strategy": stage.strategy, "nodes": [_node(node) for node in stage.nodes]}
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


def _node(node: Node) -> dict[str, Any]:
    document = {}
    for part in fields(node):
        value = getattr(node, part.name)
        # Beside a repair rate, a failure rate of 0 shows that nothing was forgotten.
        if value != part.default or (part.name == "failure_rate" and node.repair_rate):
            is_real = not isinstance(value, bool | str) and part.name not in _WHOLE_NUMBERS
            document[part.name] = float(value) if is_real else value
    return document


def _shared_failure(failure: SharedFailure) -> dict[str, Any]:
    return {
        "name": failure.name,
        "nodes": [node if stage is None else [stage, node] for stage, node in sorted(failure.nodes)],
        "failure_rate": float(failure.failure_rate),
        "repair_rate": float(failure.repair_rate),
        "repair_cv": float(failure.repair_cv),
    }
