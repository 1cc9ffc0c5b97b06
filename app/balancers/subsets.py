"""A system with one of its stages replaced, or cut down to some of its nodes."""

from collections.abc import Sequence
from dataclasses import replace

from solver.system import Stage, System


def with_stage(system: System, index: int, stage: Stage) -> System:
    return replace(system, stages=(*system.stages[:index], stage, *system.stages[index + 1 :]))


def with_only(system: System, index: int, positions: Sequence[int]) -> System:
    """Shared failures keep the nodes that are left. A routing table, which names them all, goes."""
    stage = system.stages[index]
    nodes = tuple(stage.nodes[at] for at in positions)
    gone = {(stage.name, node.name) for node in stage.nodes} - {(stage.name, node.name) for node in nodes}
    if not gone:
        return system
    failures = (
        replace(failure, nodes=places)
        for failure in system.shared_failures
        if (places := tuple(place for place in failure.nodes if place not in gone))
    )
    strategy = "selective" if stage.routing_table else stage.strategy
    stage = replace(stage, nodes=nodes, strategy=strategy, routing_table=())
    return with_stage(replace(system, shared_failures=tuple(failures)), index, stage)
