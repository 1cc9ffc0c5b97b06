"""The three kinds of single queue. Every rate is per `time_unit`; an instance that exists is valid."""

import math
from dataclasses import dataclass
from typing import Literal

from solver.errors import Invalid, TooLarge
from solver.system import MAX_QUEUE_LIMIT, PROBABILITY_SLACK, OnFailure, check_rate

RepairDistribution = Literal["exponential", "erlang", "deterministic"]
BreakdownRemoves = Literal["any", "busy", "none"]

MAX_STATES = 256
MAX_TRANSITIONS = MAX_STATES**2
MAX_BATCHES = 1_000
MAX_BATCH_JOBS = 100_000
MAX_SHAPE = 10_000
MAX_PROCESSORS = 128


def _check_rate(field: str, value: float, *, zero_allowed: bool = True) -> None:
    check_rate("The queue", field, value, zero_allowed=zero_allowed)


def _check_count(field: str, count: int, lowest: int, highest: int, subject: str | None = None) -> None:
    if count < lowest:
        raise Invalid(f"The queue: {subject or field} must be at least {lowest}, not {count}.", field=field)
    if count > highest:
        raise TooLarge(f"The queue: {subject or field} is above the limit of {highest:,}.", field=field)


@dataclass(frozen=True)
class State:
    name: str
    arrival_rate: float
    service_rate: float


@dataclass(frozen=True)
class Transition:
    """`source` and `target` may be the same state: a shock that drops jobs and changes nothing else."""

    source: str
    target: str
    rate: float
    effect: OnFailure = "keep"


@dataclass(frozen=True)
class ModulatedQueue:
    """One server whose arrival and service rates follow a Markov chain (Thomas 1997, chapters 2 and 3)."""

    states: tuple[State, ...]
    transitions: tuple[Transition, ...] = ()
    initial_state: str | None = None
    """Needed only if the chain has several parts that it never leaves."""
    time_unit: str = "s"

    def __post_init__(self) -> None:
        _check_count("states", len(self.states), 1, MAX_STATES, "the number of states")
        _check_count("transitions", len(self.transitions), 0, MAX_TRANSITIONS, "the number of transitions")
        names = set()
        for index, state in enumerate(self.states):
            if state.name in names:
                raise Invalid(
                    f"More than one state has the name {state.name!r}.", field=f"states[{index}].name"
                )
            names.add(state.name)
            _check_rate(f"states[{index}].arrival_rate", state.arrival_rate)
            _check_rate(f"states[{index}].service_rate", state.service_rate)
        mentions = {} if self.initial_state is None else {"initial_state": self.initial_state}
        for index, transition in enumerate(self.transitions):
            where = f"transitions[{index}]"
            _check_rate(f"{where}.rate", transition.rate)
            mentions |= {f"{where}.from": transition.source, f"{where}.to": transition.target}
        for field, name in mentions.items():
            if name not in names:
                raise Invalid(f"{field} names an unknown state {name!r}.", field=field)


@dataclass(frozen=True)
class Batch:
    jobs: tuple[int, ...]
    """How many of each class arrive together, highest priority first."""
    probability: float


@dataclass(frozen=True)
class Arrivals:
    """A Poisson stream of batches."""

    rate: float = 0.0
    batches: tuple[Batch, ...] = ()

    def check(self, field: str, classes: int) -> None:
        _check_rate(f"{field}.rate", self.rate)
        field = f"{field}.batches"
        _check_count(field, len(self.batches), int(self.rate > 0), MAX_BATCHES, f"the number of {field}")
        for index, batch in enumerate(self.batches):
            where = f"{field}[{index}]"
            if len(batch.jobs) != classes:
                raise Invalid(
                    f"{where}.jobs must have one count for each of the service_rates: "
                    f"{classes}, not {len(batch.jobs)}.",
                    field=f"{where}.jobs",
                )
            for count in batch.jobs:
                _check_count(f"{where}.jobs", count, 0, MAX_BATCH_JOBS)
            _check_probability(f"{where}.probability", batch.probability)
        total = math.fsum(batch.probability for batch in self.batches)
        if self.batches and abs(total - 1) > PROBABILITY_SLACK * (1 + 1e-9):
            raise Invalid(
                f"The probabilities of {field} sum to {total:.8g}. They must sum to 1, "
                f"to within {PROBABILITY_SLACK:g}.",
                field=field,
            )


@dataclass(frozen=True)
class Repair:
    mean: float
    distribution: RepairDistribution = "exponential"
    shape: int | None = None
    """The number of steps of an Erlang repair."""

    def __post_init__(self) -> None:
        _check_rate("repair.mean", self.mean)
        if self.shape is not None:
            _check_count("repair.shape", self.shape, 1, MAX_SHAPE)
        if self.distribution == "erlang" and self.shape is None:
            raise Invalid("An erlang repair needs a shape: its number of steps.", field="repair.shape")
        if self.distribution != "erlang" and self.shape not in (None, self.steps):
            raise Invalid(
                f"repair.shape belongs to the distribution erlang, not {self.distribution}.",
                field="repair.shape",
            )

    @property
    def steps(self) -> int | None:
        """How many equal exponential steps make a repair; None if its length is constant."""
        return {"exponential": 1, "erlang": self.shape, "deterministic": None}[self.distribution]


@dataclass(frozen=True)
class PriorityQueue:
    """Preemptive classes that arrive in batches; a failure flushes them all (Towsley and Tripathi 1989)."""

    service_rates: tuple[float, ...]
    """Of each class, highest priority first."""
    arrivals_up: Arrivals
    arrivals_down: Arrivals = Arrivals()
    failure_rate: float = 0.0
    repair: Repair | None = None
    time_unit: str = "s"

    def __post_init__(self) -> None:
        if len(self.service_rates) not in (1, 2):
            raise Invalid(
                f"service_rates must list one class or two, not {len(self.service_rates)}.",
                field="service_rates",
            )
        for index, rate in enumerate(self.service_rates):
            _check_rate(f"service_rates[{index}]", rate, zero_allowed=False)
        _check_rate("failure_rate", self.failure_rate)
        if self.failure_rate and self.repair is None:
            raise Invalid("The queue has a failure_rate, so it needs a repair.", field="repair")
        self.arrivals_up.check("arrivals_up", len(self.service_rates))
        self.arrivals_down.check("arrivals_down", len(self.service_rates))


@dataclass(frozen=True)
class MultiprocessorQueue:
    """Like processors that break down and are repaired one by one, on one queue (Thornley)."""

    processors: int
    arrival_rate: float
    service_rate: float
    failure_rate: float = 0.0
    repair_rate: float = 0.0
    queue_limit: int | None = None
    idle_processors_fail: bool = True
    breakdown_removes: BreakdownRemoves = "any"
    resample_probability: float = 0.0
    """The chance that a repair brings a job with it."""
    negative_rates: tuple[float, ...] | None = None
    """The rates of negative customers, which remove the oldest job, with 0, 1, ... processors working."""
    time_unit: str = "s"

    def __post_init__(self) -> None:
        _check_count("processors", self.processors, 1, MAX_PROCESSORS)
        _check_rate("arrival_rate", self.arrival_rate)
        _check_rate("service_rate", self.service_rate, zero_allowed=False)
        _check_rate("failure_rate", self.failure_rate)
        _check_rate("repair_rate", self.repair_rate, zero_allowed=not self.failure_rate)
        if self.queue_limit is not None:
            _check_count("queue_limit", self.queue_limit, 1, MAX_QUEUE_LIMIT)
        _check_probability("resample_probability", self.resample_probability)
        if self.negative_rates is not None and len(self.negative_rates) != self.processors + 1:
            raise Invalid(
                f"negative_rates must have {self.processors + 1} entries, for 0 to {self.processors} "
                f"processors working, not {len(self.negative_rates)}.",
                field="negative_rates",
            )
        for index, rate in enumerate(self.negative_rates or ()):
            _check_rate(f"negative_rates[{index}]", rate)


def _check_probability(field: str, value: float) -> None:
    if not 0 <= value <= 1 + PROBABILITY_SLACK:
        raise Invalid(f"The queue: {field} must be from 0 to 1, not {value:g}.", field=field)


Queue = ModulatedQueue | PriorityQueue | MultiprocessorQueue
