"""The one figure that a sweep varies, found by its name."""

import difflib
import re
from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

from solver.errors import Invalid
from solver.system import Node, Stage, System

_RATE_OF_TIME = {
    "service_time": "service_rate",
    "mttf": "failure_rate",
    "mtbf": "failure_rate",
    "mttr": "repair_rate",
}
_WHOLE_FIELDS = ("servers", "queue_limit", "retries", "balancer_count")
POOL_FIELDS = ("detection_delay", "timeout", "retries", "balancer_count")
SYSTEM_FIGURES = ("arrival_rate", "outage_length", *POOL_FIELDS)
NODE_FIELDS = (
    *_RATE_OF_TIME,
    *dict.fromkeys(_RATE_OF_TIME.values()),
    "servers",
    "queue_limit",
    "weight",
    "repair_cv",
    "service_cv",
    "max_rate",
    "cores",
)


@dataclass(frozen=True)
class Variation:
    field: str
    stage: int = 0
    names: frozenset[str] = frozenset()
    """The nodes of that stage whose field varies; none for a figure of the whole system."""

    @property
    def is_whole(self) -> bool:
        return self.field in _WHOLE_FIELDS

    def apply(self, system: System, value: float) -> System:
        if self.field == "arrival_rate":
            return replace(system, arrival_rate=value)
        if self.field in POOL_FIELDS:
            return system.with_pool_fields(**{self.field: int(value) if self.is_whole else value})
        if (self.field == "outage_length" or self.field in _RATE_OF_TIME) and value <= 0:
            raise Invalid(f"{self.field} must be above 0, not {value:g}.", field=self.field)
        stages = (
            replace(stage, nodes=tuple(self._changed(node, index, value) for node in stage.nodes))
            for index, stage in enumerate(system.stages)
        )
        stretch = value if self.field == "outage_length" else 1.0
        shared = (
            replace(each, failure_rate=each.failure_rate / stretch, repair_rate=each.repair_rate / stretch)
            for each in system.shared_failures
        )
        return replace(system, stages=tuple(stages), shared_failures=tuple(shared))

    def _changed(self, node: Node, stage: int, value: float) -> Node:
        if self.field == "outage_length":
            return replace(node, failure_rate=node.failure_rate / value, repair_rate=node.repair_rate / value)
        if stage != self.stage:
            return node
        if node.name not in self.names:
            return replace(node, weight=1.0) if self.field == "weight" and node.weight is None else node
        change: dict[str, Any] = {self.field: int(value) if self.is_whole else value}
        if self.field in _RATE_OF_TIME:
            change = {_RATE_OF_TIME[self.field]: 1 / value}
        return replace(node, **change)


def find_variation(system: System, vary: str) -> Variation:
    if vary == "outage_length" and not (system.shared_failures or any(node.fails for node in system.nodes)):
        raise Invalid("No node ever fails, so there is no outage_length to vary.", field="vary")
    if vary in SYSTEM_FIGURES:
        return Variation(vary)
    owner, dot, field = vary.rpartition(".")
    if not dot or field not in NODE_FIELDS:
        hint = _hint(field, [*NODE_FIELDS] if dot else [*SYSTEM_FIGURES])
        raise Invalid(
            f"vary must be {', '.join(SYSTEM_FIGURES)}, NODE.field or STAGE.NODE.field, "
            f"not {vary!r}.{hint} The fields are {', '.join(NODE_FIELDS)}.",
            field="vary",
        )
    stage, nodes = _find_nodes(system, owner)
    rate = _RATE_OF_TIME.get(field, field)
    for node in nodes:
        if rate == "failure_rate" and not node.repair_rate:
            raise Invalid(f"Give node {node.name!r} an mttr before varying its {field}.", field="vary")
        if rate in ("repair_rate", "repair_cv") and not node.fails:
            raise Invalid(f"Node {node.name!r} never fails, so its {field} has no effect.", field="vary")
    return Variation(field, stage, frozenset(node.name for node in nodes))


def _own_name(node: Node) -> str:
    return node.name


def _group_name(node: Node) -> str:
    """A `count` of nodes named web is read as web-1, web-2 and so on."""
    return node.kind or re.sub(r"-\d+\Z", "", node.name)


def _find_nodes(system: System, owner: str) -> tuple[int, list[Node]]:
    """Names may contain dots, so `owner` is compared with whole labels and never split."""
    known: list[str] = []
    for name_of in (_own_name, _group_name):
        for qualified in (True, False):
            labelled = [_by_label(stage, name_of, qualified) for stage in system.stages]
            found = [(index, nodes[owner]) for index, nodes in enumerate(labelled) if owner in nodes]
            if len(found) > 1:
                raise Invalid(
                    f"More than one stage has a node {owner!r}. Name the stage too, as STAGE.NODE.field.",
                    field="vary",
                )
            if found:
                return found[0]
            known += [label for nodes in labelled for label in nodes]
    raise Invalid(f"vary names an unknown node {owner!r}.{_hint(owner, known)}", field="vary")


def _by_label(stage: Stage, name_of: Callable[[Node], str], qualified: bool) -> dict[str, list[Node]]:
    prefix = f"{stage.name}." if qualified and stage.name is not None else ""
    labelled: dict[str, list[Node]] = {}
    for node in stage.nodes:
        labelled.setdefault(prefix + name_of(node), []).append(node)
    return labelled


def _hint(given: str, known: list[str]) -> str:
    nearest = difflib.get_close_matches(given[:80], known, n=1)
    return f" Did you mean {nearest[0]!r}?" if nearest else ""
