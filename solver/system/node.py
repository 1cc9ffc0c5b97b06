"""One node: its servers, its queue and its outages."""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, get_args

from solver.errors import Invalid, TooLarge
from solver.system.checks import MAX_CV, check_choice, check_range, check_rate, check_weight

OnFailure = Literal["keep", "lose_current", "flush", "flush_waiting"]
# A tuple holds equally likely times, at any scale.
ServiceShape = Literal["lognormal"] | tuple[float, ...]

MAX_SERVERS = 10_000
MAX_QUEUE_LIMIT = 1_000_000
MAX_SHAPE_TIMES = 100_000


@dataclass(frozen=True)
class Node:
    """A queue with its servers. docs/reference/systems.md describes each field."""

    name: str
    service_rate: float
    failure_rate: float = 0.0
    repair_rate: float = 0.0
    weight: float | None = None
    accepts_when_down: bool = True
    servers: int = 1
    queue_limit: int | None = None
    on_failure: OnFailure = "keep"
    repair_cv: float = 1.0
    service_cv: float = 1.0
    address: str | None = field(default=None, compare=False)
    service_shape: ServiceShape | None = None
    max_rate: float | None = None
    model: str | None = None

    def __post_init__(self) -> None:
        owner = f"Node {self.name!r}"
        check_rate(owner, "service_rate", self.service_rate)
        check_rate(owner, "failure_rate", self.failure_rate, zero_allowed=True)
        check_rate(owner, "repair_rate", self.repair_rate, zero_allowed=not self.fails)
        if self.weight is not None:
            check_weight(owner, self.weight)
        check_range(owner, "servers", self.servers, 1, MAX_SERVERS)
        if self.queue_limit is not None:
            check_range(owner, "queue_limit", self.queue_limit, 1, MAX_QUEUE_LIMIT)
        check_choice(owner, "on_failure", self.on_failure, get_args(OnFailure))
        check_range(owner, "repair_cv", self.repair_cv, 0, MAX_CV)
        check_range(owner, "service_cv", self.service_cv, 0, MAX_CV)
        for rate in ("service_rate", "failure_rate", "repair_rate"):  # An int would make integer matrices.
            object.__setattr__(self, rate, float(getattr(self, rate)))
        if self.max_rate is not None:
            check_rate(owner, "max_rate", self.max_rate)
        if self.service_shape not in (None, "lognormal"):
            object.__setattr__(self, "service_shape", self._checked_times(owner))

    def _checked_times(self, owner: str) -> tuple[float, ...]:
        if isinstance(self.service_shape, str):
            raise Invalid(
                f"{owner}: service_shape must be lognormal or a list of times, not {self.service_shape!r}.",
                field="service_shape",
            )
        times = tuple(map(float, self.service_shape or ()))
        if len(times) > MAX_SHAPE_TIMES:
            raise TooLarge(
                f"{owner}: service_shape is above the limit of {MAX_SHAPE_TIMES:,} times.",
                field="service_shape",
            )
        if not (0 < sum(times) < math.inf and min(times) >= 0):
            raise Invalid(
                f"{owner}: service_shape needs finite times of 0 or more, not all 0.", field="service_shape"
            )
        if self.service_cv != 1:
            raise Invalid(
                f"{owner}: a list in service_shape sets its own variability. Leave out service_cv.",
                field="service_cv",
            )
        return times

    @cached_property
    def behaviour(self) -> "Node":
        """The same for all nodes that treat jobs alike, whatever their names, weights and quotas."""
        return replace(self, name="", weight=None, address=None, max_rate=None, model=None)

    @property
    def fails(self) -> bool:
        return self.failure_rate > 0

    @property
    def availability(self) -> float:
        return self.repair_rate / (self.failure_rate + self.repair_rate) if self.fails else 1.0

    @property
    def unavailability(self) -> float:
        """Not `1 - availability`, which loses the digits of a reliable node."""
        return self.failure_rate / (self.failure_rate + self.repair_rate) if self.fails else 0.0

    @property
    def serves_when_down(self) -> bool:
        """Under `flush_waiting` it is the waiting room that fails, and the servers run on."""
        return self.on_failure == "flush_waiting"

    @property
    def usable_servers(self) -> int:
        return min(self.servers, self.queue_limit or self.servers)

    @property
    def speed(self) -> float:
        """Jobs completed per unit time while the node is up and full."""
        return self.usable_servers * self.service_rate

    @property
    def capacity(self) -> float:
        """Jobs completed per unit time if there were always work."""
        return self.speed * (1.0 if self.serves_when_down else self.availability)

    @property
    def saturation_rate(self) -> float:
        """The mean arrival rate at which the queue stops being stable."""
        if self.queue_limit is not None or (self.fails and self.on_failure in ("flush", "flush_waiting")):
            return math.inf
        if self.on_failure == "lose_current":
            return self.servers * (self.service_rate + self.failure_rate) * self.availability
        return self.capacity

    @property
    def drops_jobs(self) -> bool:
        return self.queue_limit is not None or (self.fails and self.on_failure != "keep")
