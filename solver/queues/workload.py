"""Transforms of the work and the response times in a priority queue that failures flush.

A job of some class sees only its own class and those above. While the server is up their work is that
of an M/G/1 queue, started from what arrived during the repair and watched at an exponential time.
The transform B of that queue's busy period solves B(s) = S(s + rate (1 - B(s))), where S is
the transform of a batch's work. This gives the corrected results of Towsley and Tripathi (1989), and
response times too.

The same code runs on arrays of `Decimal`, for means, and of complex numbers, for percentiles.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from solver.precision import beyond_precision
from solver.queues.model import Arrivals, PriorityQueue

Numbers = NDArray[Any]

_MOST_NEWTON_STEPS = 400


@dataclass(frozen=True)
class Arithmetic:
    number: Callable[[float], Any]
    tolerance: Any
    """About the square root of the precision: a Newton step this small is the last."""

    def array(self, values: Sequence[float]) -> Numbers:
        return np.array([self.number(value) for value in values])


def _power_and_complement(base: Numbers, complement: Numbers, exponents: Numbers) -> tuple[Numbers, Numbers]:
    """base^n and 1 - base^n, with a column for each n, by squaring. Neither loses digits when it is small."""
    base, complement = base[:, None], complement[:, None]
    power, rest = base * 0 + 1, base * 0
    for bit in range(max(int(exponents.max()), 1).bit_length()):
        taken = (exponents >> bit) & 1 == 1
        power, rest = np.where(taken, power * base, power), np.where(taken, rest + power * complement, rest)
        base, complement = base * base, complement * (1 + base)
    return power, rest


class Stream:
    """The work that a stream of batches brings to the first few classes."""

    def __init__(self, arrivals: Arrivals, service_rates: Sequence[float], arithmetic: Arithmetic) -> None:
        self._speeds = arithmetic.array(service_rates)
        chances = arithmetic.array([batch.probability for batch in arrivals.batches] or [1])
        self._rates = arithmetic.number(arrivals.rate) * chances / chances.sum()
        none = (0,) * len(service_rates)
        self._jobs = np.array([batch.jobs[: len(none)] for batch in arrivals.batches] or [none], dtype=int).T
        self.job_rates: Numbers = self._jobs @ self._rates
        self.load = (self.job_rates / self._speeds).sum()
        self.batch_rate = self._jobs.any(axis=0) @ self._rates
        """Of batches that hold any of these jobs."""

    def exponent(self, s: Numbers) -> tuple[Numbers, Numbers, Numbers]:
        """Work X that arrives in unit time has E[exp(-s X)] = exp(-a(s)).

        Returns the part of a(s) due to all classes but the last, the rest of it, and its slope.
        """
        higher = own = s * 0
        unhit, weight = self._rates, 0
        for speed, jobs in zip(self._speeds, self._jobs, strict=True):
            power, rest = _power_and_complement(speed / (speed + s), s / (speed + s), jobs)
            higher, own = higher + own, (unhit * rest).sum(axis=1)
            unhit, weight = unhit * power, weight + jobs / (speed + s[:, None])
        return higher, own, (unhit * weight).sum(axis=1)


class Workload:
    """The first `classes` classes together. Without failures they must not overload the server."""

    def __init__(self, queue: PriorityQueue, classes: int, arithmetic: Arithmetic) -> None:
        self._arithmetic, speeds = arithmetic, queue.service_rates[:classes]
        self._speed = arithmetic.number(speeds[-1])
        self._steps = queue.repair.steps if queue.repair else None
        self.failure_rate = arithmetic.number(queue.failure_rate)
        self.mean_repair = arithmetic.number(queue.repair.mean if queue.repair else 0)
        self.availability = 1 / (1 + self.failure_rate * self.mean_repair)
        self.up = Stream(queue.arrivals_up, speeds, arithmetic)
        self.down = Stream(queue.arrivals_down, speeds, arithmetic)
        self._above = Workload(queue, classes - 1, arithmetic) if classes > 1 else None

    def repair_transform(self, s: Numbers) -> Numbers:
        if self._steps is None:
            return np.exp(-s * self.mean_repair)
        return (self._steps / (self._steps + s * self.mean_repair)) ** self._steps

    def mean_repair_age(self) -> Any:
        """How long a repair under way has lasted, on average."""
        return (self.mean_repair + (self.mean_repair / self._steps if self._steps else 0)) / 2

    def clearing(self, x: Numbers) -> Numbers:
        """The root s of s = x + a(s): clearing work W and all that follows takes a time T with
        E[exp(-x T)] = exp(-s W). From this start Newton's method converges, for complex x too.
        """
        s = x + self.up.batch_rate
        for _ in range(_MOST_NEWTON_STEPS):
            higher, own, slope = self.up.exponent(s)
            step = (s - x - higher - own) / (1 - slope)
            s = s - step
            if (abs(step) <= self._arithmetic.tolerance * abs(s)).all():
                return s
        raise beyond_precision()

    def idle_while_up(self) -> Any:
        """The probability of no such work, given that the server is up."""
        if not self.failure_rate:
            return 1 - self.up.load
        root = self.clearing(np.array([self.failure_rate]))
        higher, own, _ = self.down.exponent(root)
        return (self.failure_rate * self.repair_transform(higher + own) / root)[0]

    def completions(self, x: Numbers, idle_while_up: Any) -> Numbers:
        """The rate of jobs of the last class that complete, each weighted by exp(-x * response time).

        A job completes if no failure comes before the work ahead of it is cleared, with what overtakes it.
        That has the weight exp(-s * work), and the rest averages over the work that arrivals find.
        """
        s = x + self.failure_rate
        if self._above:
            s = self._above.clearing(s)
        _, own_up, _ = self.up.exponent(s)
        higher_down, own_down, _ = self.down.exponent(s)
        backlog = self.repair_transform(higher_down + own_down)
        found_up = (s * idle_while_up - self.failure_rate * backlog) / (x - own_up)
        found_down = self.failure_rate * (backlog - self.repair_transform(x + higher_down)) / (x - own_down)
        return self.availability * self._speed / s * (own_up * found_up + own_down * found_down)
