"""Everything that stops or slows nodes: failures, shared failures and slow spells, all independent."""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.model.dispatch import rule_of
from solver.system import System


@dataclass(frozen=True)
class Cause:
    """A node's own failures, a shared failure, or a node's slow spells."""

    name: str
    label: str
    nodes: tuple[int, ...]
    """Positions in `System.nodes`."""
    failure_rate: float
    repair_rate: float
    repair_cv: float
    speed: float = 0.0
    """The share of their speed that its nodes keep: 0 in an outage."""

    @property
    def availability(self) -> float:
        return self.repair_rate / (self.failure_rate + self.repair_rate)

    @property
    def unavailability(self) -> float:
        return self.failure_rate / (self.failure_rate + self.repair_rate)

    @property
    def frequency(self) -> float:
        """Outages per unit time."""
        return self.failure_rate * self.availability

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
    """Each failing node's own, and then each shared failure."""
    position = {place: index for index, place in enumerate(places(system))}
    own = [
        Cause(node.name, label, (index,), node.failure_rate, node.repair_rate, node.repair_cv)
        for index, (node, label) in enumerate(zip(system.nodes, node_labels(system), strict=True))
        if node.fails
    ]
    shared = [
        Cause(
            failure.name,
            f"shared failure {failure.name!r}",
            tuple(sorted({position[place] for place in failure.nodes})),
            failure.failure_rate,
            failure.repair_rate,
            failure.repair_cv,
        )
        for failure in system.shared_failures
    ]
    return own + shared


def causes_and_spells(system: System) -> list[Cause]:
    """`causes`, and then each node's slow spells. A run starts and ends both in the same way."""
    spells = [
        Cause(
            f"slow spell of {node.name}",
            f"the slow spells of {label}",
            (index,),
            node.degraded.onset_rate,
            node.degraded.recovery_rate,
            repair_cv=1.0,
            speed=node.degraded.speed,
        )
        for index, (node, label) in enumerate(zip(system.nodes, node_labels(system), strict=True))
        if node.degraded
    ]
    return causes(system) + spells


def exposure(system: System) -> tuple[Floats, Floats]:
    """Each node's availability, and its failure rate while up, counting every cause."""
    availability, failure_rate = np.ones(len(system.nodes)), np.zeros(len(system.nodes))
    for cause in causes(system):
        availability[list(cause.nodes)] *= cause.availability
        failure_rate[list(cause.nodes)] += cause.failure_rate
    return availability, failure_rate


def lossy_stages(system: System) -> list[bool]:
    """Unlike `Stage.can_lose_jobs`, this allows for shared failures, late detection and timeouts."""
    shared = {place for failure in system.shared_failures for place in failure.nodes}
    found = []
    for stage in system.stages:
        failing = [node for node in stage.nodes if node.fails or (stage.name, node.name) in shared]
        accepting = [node.accepts_when_down and not stage.refuses_when_all_down for node in failing]
        found.append(
            (len(failing) == len(stage.nodes) and not any(accepting))
            or (stage.detection_delay > 0 and not all(node.accepts_when_down for node in failing))
            or stage.timeout is not None
            or any(node.rate_window for node in stage.nodes)
            or (not rule_of(stage).holds_jobs and any(node.queue_limit for node in stage.nodes))
            or any(node.on_failure != "keep" for node in failing)
        )
    return found
