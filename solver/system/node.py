"""One node: its servers, its queue, its outages and its price.

With n jobs present, m = min(n, servers) are in service, and the node completes

    X(n) = m service_rate / slowdown(m)

jobs per unit time. Everything else asks the node for this, and for its capacity.
"""

import math
from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Literal, Self, get_args

import numpy as np
from numpy.typing import ArrayLike

from solver.arrays import Floats
from solver.errors import Invalid, TooLarge
from solver.system.checks import MAX_CV, check_choice, check_range, check_rate, check_weight
from solver.system.curve import Degraded, Points, checked_points

OnFailure = Literal["keep", "lose_current", "flush", "flush_waiting"]
# A tuple holds equally likely times, at any scale.
ServiceShape = Literal["lognormal"] | tuple[float, ...]

MAX_SERVERS = 10_000
MAX_QUEUE_LIMIT = 1_000_000
MAX_SHAPE_TIMES = 100_000
MAX_COUNT = 5_000
# The `servers` of a node that serves all its jobs at once. No queue that can be solved comes near it.
UNLIMITED_SERVERS = 10**9


class _NotGiven(int):
    """Tells the default of `servers` from a 1 that was given."""


_ONE_UNLESS_SHARED = _NotGiven(1)


@dataclass(frozen=True)
class Node:
    """A queue with its servers. docs/reference/systems.md describes each field."""

    name: str
    service_rate: float
    failure_rate: float = 0.0
    repair_rate: float = 0.0
    weight: float | None = None
    accepts_when_down: bool = True
    servers: int = _ONE_UNLESS_SHARED
    queue_limit: int | None = None
    on_failure: OnFailure = "keep"
    repair_cv: float = 1.0
    service_cv: float = 1.0
    address: str | None = field(default=None, compare=False)
    service_shape: ServiceShape | None = None
    max_rate: float | None = None
    model: str | None = None
    slowdown: Points | None = None
    """A mapping from jobs in service to their slowdown is accepted too."""
    cores: float | None = None
    degraded: Degraded | None = None
    measured_up_to: float | None = None
    rate_window: float | None = None
    cost: float = 0.0
    cost_per_job: float = 0.0
    kind: str | None = field(default=None, compare=False, repr=False)
    """The name of the group, such as a `count`, that it belongs to. The next two are that group's."""
    min_count: int | None = None
    max_count: int | None = None

    def __post_init__(self) -> None:
        owner = f"Node {self.name!r}"
        check_rate(owner, "service_rate", self.service_rate)
        check_rate(owner, "failure_rate", self.failure_rate, zero_allowed=True)
        check_rate(owner, "repair_rate", self.repair_rate, zero_allowed=not self.fails)
        if self.weight is not None:
            check_weight(owner, self.weight)
        self._settle_curve(owner)
        self._check_quota_and_price(owner)
        if self.queue_limit is not None:
            check_range(owner, "queue_limit", self.queue_limit, 1, MAX_QUEUE_LIMIT)
        check_choice(owner, "on_failure", self.on_failure, get_args(OnFailure))
        check_range(owner, "repair_cv", self.repair_cv, 0, MAX_CV)
        check_range(owner, "service_cv", self.service_cv, 0, MAX_CV)
        for rate in ("service_rate", "failure_rate", "repair_rate"):  # An int would make integer matrices.
            object.__setattr__(self, rate, float(getattr(self, rate)))
        if self.service_shape not in (None, "lognormal"):
            object.__setattr__(self, "service_shape", self._checked_times(owner))

    def _settle_curve(self, owner: str) -> None:
        if self.slowdown is not None and self.cores is not None:
            raise Invalid(
                f"{owner}: cores and slowdown each describe how its jobs slow down. Give only one.",
                field="cores",
            )
        if self.slowdown is not None:
            object.__setattr__(self, "slowdown", checked_points(owner, self.slowdown))
        if self.cores is not None:
            check_range(owner, "cores", self.cores, 1, MAX_SERVERS)
        if self.servers is _ONE_UNLESS_SHARED:
            object.__setattr__(self, "servers", self.default_servers)
        if not self.servers == self.default_servers == UNLIMITED_SERVERS:
            check_range(owner, "servers", self.servers, 1, MAX_SERVERS)

    def _check_quota_and_price(self, owner: str) -> None:
        for name in ("max_rate", "rate_window", "measured_up_to"):
            if (value := getattr(self, name)) is not None:
                check_rate(owner, name, value)
        if self.rate_window is not None and self.max_rate is None:
            raise Invalid(f"{owner}: rate_window enforces a max_rate, so it needs one.", field="rate_window")
        if self.rate_window and self.max_rate and self.rate_window * self.max_rate < 1 - 1e-9:
            raise Invalid(
                f"{owner}: max_rate allows less than one job in a rate_window, so every job would be "
                "refused. Lengthen the window.",
                field="rate_window",
            )
        for name in ("cost", "cost_per_job"):
            check_rate(owner, name, getattr(self, name), zero_allowed=True)
        for name in ("min_count", "max_count"):
            if (count := getattr(self, name)) is not None:
                check_range(owner, name, count, 0, MAX_COUNT)
        if self.min_count is not None and self.max_count is not None and self.min_count > self.max_count:
            raise Invalid(
                f"{owner}: min_count of {self.min_count} is above max_count of {self.max_count}.",
                field="min_count",
            )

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
        """The same for all nodes that treat jobs alike, whatever their names, weights and prices."""
        return replace(
            self,
            name="",
            weight=None,
            address=None,
            model=None,
            max_rate=self.max_rate if self.rate_window else None,
            measured_up_to=None,
            cost=0.0,
            cost_per_job=0.0,
            kind=None,
            min_count=None,
            max_count=None,
        )

    def with_weight(self, weight: float) -> Self:
        """Searches call this often, so the copy keeps the checks and cached figures, which ignore weights."""
        check_weight(f"Node {self.name!r}", weight)
        weighted = object.__new__(type(self))
        vars(weighted).update(vars(self), behaviour=self.behaviour, speed=self.speed, weight=weight)
        return weighted

    def slowed(self, share: float) -> Self:
        """The same node at this share of its speed."""
        return replace(self, service_rate=self.service_rate * share)

    def cost_at(self, throughput: float) -> float:
        """Money per unit time."""
        return self.cost + self.cost_per_job * throughput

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
    def shares_processors(self) -> bool:
        """Whether it has a curve, so that its jobs in service may slow each other down."""
        return self.slowdown is not None or self.cores is not None

    @cached_property
    def curve_points(self) -> tuple[Floats, Floats]:
        """Jobs in service and their slowdowns, from (1, 1). The curve goes on as the last two points do."""
        points: list[tuple[float, float]] = [(1, 1), *(self.slowdown or [(2, 1)])]
        if self.cores is not None:
            points = list(dict.fromkeys([(1, 1), (self.cores, 1), (2 * self.cores, 2)]))
        jobs, factors = np.array(points, dtype=float).T
        return jobs, factors

    @cached_property
    def _last_slope(self) -> float:
        jobs, factors = self.curve_points
        return float((factors[-1] - factors[-2]) / (jobs[-1] - jobs[-2]))

    def slowdown_at(self, in_service: ArrayLike) -> Floats:
        """How many times more slowly than alone each of that many jobs advances."""
        jobs, factors = self.curve_points
        count = np.asarray(in_service, dtype=float)
        return np.interp(count, jobs, factors) + self._last_slope * np.maximum(count - jobs[-1], 0.0)

    def throughput(self, present: ArrayLike) -> Floats:
        """X(n): the jobs completed per unit time with n present, while the node is up and not degraded."""
        in_service = np.minimum(np.asarray(present, dtype=float), self.usable_servers)
        rate = in_service * self.service_rate
        return rate / self.slowdown_at(in_service) if self.shares_processors else rate

    @property
    def default_servers(self) -> int:
        """A curve that ends level would have no capacity, so it gets the most servers that can be given."""
        if not self.shares_processors:
            return 1
        return UNLIMITED_SERVERS if self._last_slope > 0 else MAX_SERVERS

    @property
    def has_unlimited_servers(self) -> bool:
        return self.servers == UNLIMITED_SERVERS

    @property
    def usable_servers(self) -> int:
        return min(self.servers, self.queue_limit or self.servers)

    @cached_property
    def speed(self) -> float:
        """Jobs completed per unit time with a backlog, while the node is up and not degraded."""
        if not self.shares_processors:
            return self.usable_servers * self.service_rate
        if self.usable_servers == UNLIMITED_SERVERS:
            return self.service_rate * (self.cores or 1 / self._last_slope)
        return float(self.throughput(self.usable_servers))

    @property
    def best_servers(self) -> int:
        """The most jobs in service at which the throughput is highest. It is monotone between points."""
        if self.slowdown is None:
            return self.usable_servers
        counts = [int(jobs) for jobs in self.curve_points[0] if jobs < self.usable_servers]
        rates = np.append(self.throughput(counts), self.speed)
        return [*counts, self.usable_servers][np.flatnonzero(rates >= rates.max() * (1 - 1e-9))[-1]]

    @property
    def capacity_when_up(self) -> float:
        """`speed`, averaged over the slow spells."""
        return self.speed * self.degraded.mean_speed if self.degraded else self.speed

    @property
    def capacity(self) -> float:
        """The throughput that it can sustain with a backlog, averaged over slow spells and outages."""
        return self.capacity_when_up * (1.0 if self.serves_when_down else self.availability)

    @property
    def saturation_rate(self) -> float:
        """The mean arrival rate at which the queue stops being stable."""
        has_waiting_to_flush = self.on_failure == "flush_waiting" and not self.has_unlimited_servers
        if self.queue_limit is not None or (
            self.fails and (self.on_failure == "flush" or has_waiting_to_flush)
        ):
            return math.inf
        rate = self.capacity
        if self.fails and self.on_failure == "lose_current":
            destroyed = math.inf if self.has_unlimited_servers else self.servers * self.failure_rate
            rate += destroyed * self.availability
        return math.inf if self.rate_window and self.max_rate and self.max_rate < rate else rate

    @property
    def drops_jobs(self) -> bool:
        refuses = self.queue_limit is not None or self.rate_window is not None
        return refuses or (self.fails and self.on_failure != "keep")
