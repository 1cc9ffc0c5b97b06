"""What the export needs to know of a balancer. Each balancer's folder fills in one `Target`."""

import re
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field

from app.balancers.addresses import HOST_NAME
from app.balancers.needs import Needs
from app.balancers.pools import Pool
from solver.system import Balancer, Dispatch, Stage


def release(version: str | None) -> tuple[int, ...]:
    """A version in a form that can be compared. One that is not known is older than any."""
    return tuple(map(int, re.findall("[0-9]+", version or "")))


@dataclass(frozen=True)
class WeightRange:
    highest: int
    has_standbys: bool
    """Whether a node can be kept for when all the others are down."""
    prefers_small: bool = False
    """Whether large weights do harm, so that the smallest that are fine enough should be written."""
    prefers_large: bool = False
    """Whether small weights do harm, so that the largest in the same proportion should be written."""

    def as_written(self, weights: list[int]) -> list[int]:
        factor = max(self.highest // max(weights), 1) if self.prefers_large else 1
        return [factor * weight for weight in weights]


UNWEIGHTED = WeightRange(1, has_standbys=False)
"""Of a rule that ignores weights."""


@dataclass(frozen=True)
class Contents:
    """What goes into a configuration."""

    pools: list[tuple[Pool, list[int]]]
    """Each with its backends' weights. 0 is a standby."""
    figures: list[str]
    """The first is the one to keep where there is little room."""
    warnings: list[str]


@dataclass(frozen=True, kw_only=True)
class Target:
    title: str
    variant: Balancer | None = None
    """Whose form of each rule the model takes; None where the only rule is a random draw."""
    rules: Mapping[Dispatch, WeightRange]
    substitutes: Mapping[Dispatch, tuple[Dispatch, str]]
    """For a rule that it lacks: the one written in its place, and why."""
    versions: Mapping[Dispatch, str] = field(default_factory=dict)
    """For a rule that older releases lack: the first that has it."""
    detects_outages: bool = True
    refuses_when_all_down: Callable[[Stage], bool] = lambda stage: True
    checks_actively: bool = False
    """Otherwise it learns of an outage only from failed jobs."""
    failover: Callable[[Needs], Stage]
    """The stage with the retries, timeout and detection delay that the written directives amount to."""
    check: Callable[[list[Pool]], None] = lambda pools: None
    """Refuses pools that it cannot hold."""
    caveats: Callable[[Pool, list[int]], Iterable[str]]
    """What the user must still do, and where the balancer departs from the figures."""
    write: Callable[[Contents], str]
    name_pattern: str = HOST_NAME
    """Of the names that a pool may be given."""
    media_type: str = "text/plain"
    is_dns: bool = False
    has_services: bool = False
    """Whether it weighs Kubernetes Services, each of which is all the nodes of one kind."""
    needs_addresses: bool = True
