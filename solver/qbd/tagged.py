"""Response times of completed jobs, found by following one job from what it sees on arrival.

The job has a position, which never rises, and a phase from a small chain of its own: all that its
fate depends on. One server that fails and is repaired, keeping its jobs, is

    job = TaggedJob([Position(changes, none, completion=service), Position(changes, np.diag(service))])
    times = ResponseTimes(Stationary(chain), job, entry=np.diag(arrival_rates))
    mean = times.completing_jobs / times.throughput
"""

import math
from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.qbd.algebra import Complexes
from solver.qbd.chain import Drop
from solver.qbd.laplace import TailInverter
from solver.qbd.stationary import LinearFigure, Stationary
from solver.qbd.tail import TailValue, Waiting

# Transform points are taken in batches whose arrays hold about this many numbers.
BATCH_ENTRIES = 1_000_000
AT_ZERO = np.zeros(1, dtype=complex)


@dataclass(frozen=True)
class Position:
    """What can happen to the job at one position. Rates are plain, and no event is in two fields."""

    changes: Floats
    """(phases, phases): the phase changes and the job stays where it is. The diagonal is ignored."""
    advance: Floats
    """(phases, phases): the job moves forward by one, from the row's phase to the column's. 0 at the head."""
    completion: Floats | float = 0.0
    """By phase. It must be 0 at the last position."""
    loss: Floats | float = 0.0


@dataclass(frozen=True)
class TaggedJob:
    """A job that arrives at level n starts at position max(n - offset, 0).

    The last of `positions` repeats, and must be reached by level `repeats_from + 1` of the chain.
    `drop`, of the chain's size, moves the job forward as far as position 0, and destroys it there.
    """

    positions: Sequence[Position]
    offset: int = 0
    drop: Drop | None = None


@dataclass(frozen=True)
class _Equations:
    """At each position, value w satisfies (discount + leak) w = reward + sum of rates (w there - w)."""

    leaks: list[Floats]
    advances: list[Floats]
    rewards: list[Floats]
    drop: Drop | None
    entry: Floats

    def timed(self) -> "_Equations":
        """Two copies of the phases: the value of the first is the time to completion, if it comes."""
        phases = self.entry.shape[1]
        clock = np.eye(2 * phases, k=phases)
        return _Equations(
            [_twice(leak) - clock for leak in self.leaks],
            [_twice(advance) for advance in self.advances],
            [np.append(np.zeros(phases), reward) for reward in self.rewards],
            replace(self.drop, rates=_twice(self.drop.rates)) if self.drop else None,
            np.hstack([self.entry, np.zeros_like(self.entry)]),
        )


def _twice(matrix: Floats) -> Floats:
    return np.kron(np.eye(2), matrix).astype(float, copy=False)


def _equations(job: TaggedJob, entry: Floats) -> _Equations:
    phases = entry.shape[1]
    dropping = job.drop.rates if job.drop else np.zeros((phases, phases))
    leaks = []
    for index, position in enumerate(job.positions):
        moves = position.changes + position.advance + (dropping if index else 0.0)
        np.fill_diagonal(moves, 0.0)
        ends = position.completion + position.loss + (0.0 if index else dropping.sum(axis=1))
        leaks.append(np.diag(moves.sum(axis=1) + ends) - moves)
    advances = [position.advance for position in job.positions]
    rewards = [np.zeros(phases) + position.completion for position in job.positions]
    return _Equations(leaks, advances, rewards, job.drop, entry)


class ResponseTimes:
    """`entry` is (chain's phases, job's phases): the rate at which jobs arrive and start in each phase.

    Arrivals at the top level are refused. From every phase the job must leave sooner or later.

    If the chain leaves out spells in which nothing moves, `clock` turns a discount on the whole time into one
    on the chain's time. It bears only on `late_rate`.
    """

    def __init__(
        self,
        stationary: Stationary,
        job: TaggedJob,
        entry: Floats,
        clock: Callable[[Complexes], Complexes] | None = None,
    ) -> None:
        self._clock = clock or (lambda points: points)
        self._stationary, self._plain = stationary, _equations(job, entry)
        self._has_tail = stationary.last != stationary.chain.top
        if self._has_tail and len(job.positions) - 1 + job.offset > stationary.last:
            raise ValueError("The job's positions must repeat by the level after the chain's repeats_from.")
        self._positions = np.maximum(np.arange(stationary.last) - job.offset, 0)
        self._probabilities = stationary.probabilities(stationary.last)

    @cached_property
    def throughput(self) -> float:
        """The rate of jobs that complete."""
        return float(self._transform(self._plain, AT_ZERO)[0].real)

    @cached_property
    def completing_jobs(self) -> float:
        """The throughput times the mean response time of completed jobs."""
        return float(self._transform(self._plain.timed(), AT_ZERO)[0].real)

    def late_rate(self, deadline: float) -> float:
        """The rate of jobs that complete later than `deadline`, to about 1e-10 of the throughput."""
        if deadline <= 0:
            return self.throughput
        if math.isinf(deadline):
            return 0.0
        return max(min(self._inverter.tail(deadline), self.throughput), 0.0)

    def add_completing_jobs(self, figure: LinearFigure, weight: float) -> Floats:
        """Add a multiple of `completing_jobs` to the figure, and return its derivative by `entry`."""
        slope = self._add(figure, self._plain.timed(), AT_ZERO, AT_ZERO + weight)
        return slope[:, : self._plain.entry.shape[1]]

    def add_late_rate(self, figure: LinearFigure, weight: float, deadline: float) -> Floats:
        """The same for `late_rate`."""
        if 0 < deadline < math.inf:
            points, weights = self._inverter.rule(deadline)
            return self._add(figure, self._plain, self._clock(points), weight * weights)
        return self._add(figure, self._plain, AT_ZERO, AT_ZERO + weight * (deadline <= 0))

    @cached_property
    def _inverter(self) -> TailInverter:
        return TailInverter(lambda points: self._transform(self._plain, self._clock(points)), self.throughput)

    def _transform(self, equations: _Equations, points: Complexes) -> Complexes:
        """The rate of completions, each discounted over its response time at each rate in `points`."""
        joining, parts = self._probabilities @ equations.entry, []
        for _, by_level, tail in self._batches(equations, points):
            parts.append(np.einsum("lp,ldp->d", joining, by_level))
            if tail:
                parts[-1] += np.tensordot(tail.by_level, self._stationary.explicit[self._tail_rows(tail)])
        return np.concatenate(parts)

    def _add(
        self, figure: LinearFigure, equations: _Equations, points: Complexes, weights: Complexes
    ) -> Floats:
        slope, last = np.zeros_like(equations.entry), self._stationary.last
        for batch, by_level, tail in self._batches(equations, points):
            value = (weights[batch] @ by_level).real
            slope += self._probabilities.T @ value
            # The probability of a level is the difference of two rows of `at_least`.
            figure.at_least[: last + 1] += np.diff(value, axis=0, prepend=0, append=0) @ equations.entry.T
            if tail:
                rows = self._tail_rows(tail)
                figure.at_least[rows] += np.tensordot(weights[batch], tail.by_level, 1).real
                of_entry, inner = tail.slopes(self._stationary.explicit[rows], weights[batch])
                slope += of_entry
                figure.inner = inner if figure.inner is None else figure.inner + inner
        return slope

    def _tail_rows(self, tail: TailValue) -> slice:
        return slice(self._stationary.last, self._stationary.last + tail.by_level.shape[1])

    def _batches(
        self, equations: _Equations, points: Complexes
    ) -> Iterator[tuple[slice, Complexes, TailValue | None]]:
        """The job's value on arriving at each explicit level, and that of all arrivals above them."""
        size, phases = equations.entry.shape
        last, drop = self._stationary.last, self._stationary.chain.drop
        reach = drop.size if drop else 1
        count = max(BATCH_ENTRIES // (phases * (last + phases + 16 * size) + reach * size), 16)
        for first in range(0, len(points), count):
            batch = slice(first, first + count)
            discounts = points[batch, None, None] * np.eye(phases)
            by_level = _values(equations, discounts, self._positions[-1] + 1)[self._positions]
            tail = None
            if self._has_tail:
                below = by_level[np.maximum(np.arange(last - reach, last), 0)]
                leak, advance = discounts + equations.leaks[-1], equations.advances[-1]
                tail = self._stationary.tail.value(
                    Waiting(equations.entry, leak, advance, equations.drop, below)
                )
            yield batch, by_level, tail


def _values(equations: _Equations, discounts: Complexes, count: int) -> Complexes:
    """(positions, discounts, phases): the discounted chance of completing."""
    values = np.zeros((count, *discounts.shape[:2]), dtype=complex)
    drop = equations.drop
    for position in range(count):
        if position < len(equations.leaks):
            advance, reward = equations.advances[position], equations.rewards[position]
            dropping = drop.rates if drop and position else 0.0
            holding = np.linalg.inv(discounts + equations.leaks[position] + advance + dropping)
        gain = reward + values[max(position - 1, 0)] @ advance.T
        if drop and position:
            gain += values[max(position - drop.size, 0)] @ drop.rates.T
        values[position] = np.einsum("dpq,dq->dp", holding, gain)
    return values
