"""Everything that stops nodes: their own failures and shared ones, all independent of each other."""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.system import System


@dataclass(frozen=True)
class Cause:
    label: str
    nodes: tuple[int, ...]
    """Positions in `System.nodes`."""
    failure_rate: float
    repair_rate: float
    repair_cv: float

    @property
    def availability(self) -> float:
        return self.repair_rate / (self.failure_rate + self.repair_rate)

    @property
    def unavailability(self) -> float:
        return self.failure_rate / (self.failure_rate + self.repair_rate)

    @property
    def time_to_clear(self) -> float:
        """The mean of what is left of an outage at a random moment inside it."""
        return (1 + self.repair_cv**2) / (2 * self.repair_rate)


def places(system: System) -> list[tuple[str | None, str]]:
    """The stage and name of each of `System.nodes`."""
    return [(stage.name, node.name) for stage in system.stages for node in stage.nodes]


def node_labels(system: System) -> list[str]:
    return [
        f"node {name!r}" + ("" if stage is None else f" of stage {stage!r}") for stage, name in places(system)
    ]


def causes(system: System) -> list[Cause]:
    position = {place: index for index, place in enumerate(places(system))}
    own = [
        Cause(label, (index,), node.failure_rate, node.repair_rate, node.repair_cv)
        for index, (node, label) in enumerate(zip(system.nodes, node_labels(system), strict=True))
        if node.fails
    ]
    shared = [
        Cause(
            f"shared failure {failure.name!r}",
            tuple(sorted({position[place] for place in failure.nodes})),
            failure.failure_rate,
            failure.repair_rate,
            failure.repair_cv,
        )
        for failure in system.shared_failures
    ]
    return own + shared


def exposure(system: System) -> tuple[Floats, Floats]:
    """Each node's availability, and its failure rate while up, counting every cause."""
    availability, failure_rate = np.ones(len(system.nodes)), np.zeros(len(system.nodes))
    for cause in causes(system):
        availability[list(cause.nodes)] *= cause.availability
        failure_rate[list(cause.nodes)] += cause.failure_rate
    return availability, failure_rate


def can_lose_jobs(system: System) -> bool:
    """Unlike `Stage.can_lose_jobs`, this allows for shared failures."""
    fails = dict(zip(places(system), exposure(system)[1] > 0, strict=True))
    for stage in system.stages:
        failing = [node for node in stage.nodes if fails[stage.name, node.name]]
        can_refuse = len(failing) == len(stage.nodes) and not any(node.accepts_when_down for node in failing)
        if can_refuse or stage.can_lose_jobs or any(node.on_failure != "keep" for node in failing):
            return True
    return False
