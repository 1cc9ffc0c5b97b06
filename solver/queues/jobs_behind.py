"""Response times in the multiprocessor queue when a job's fate depends on the jobs behind it.

That is so if an idle processor's breakdown can destroy the job, or if only busy processors fail and
the job feels how many work. With a crowd behind it the job follows `Processors.crowded_job`. What is
added here is the difference that starting with nobody behind makes. It fades as the job's place on
arrival moves back, so few places need the large chain on (jobs behind, processors working).
"""

import math
from collections.abc import Iterator
from functools import cached_property

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import SuperLU, splu

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.algebra import Complexes
from solver.qbd.laplace import TailInverter
from solver.qbd.stationary import Stationary
from solver.qbd.tagged import ResponseTimes
from solver.queues.processors import Processors

# Probabilities below these are a few digits under the 1e-9 that the answers are good to.
_NEGLIGIBLE = 1e-11
_NEGLIGIBLE_PHASE = 1e-22
# Guards on time and memory, not tuned.
_MOST_PLACES = 20_000
_STATES_AT_ONCE = 20_000
# Counted in states solved for, with a factorisation as dear as this many solutions.
_MOST_WORK, _FACTORISATION = 2e8, 30


class OverBudget(Exception):
    """The chain is too large to solve in a few seconds."""


class CorrectedTimes:
    """Like `ResponseTimes`, given those of the job in a crowd."""

    def __init__(self, crowded: ResponseTimes, processors: Processors, stationary: Stationary) -> None:
        self._crowded, self._behind = crowded, _JobsBehind(processors, stationary)

    @cached_property
    def _corrections(self) -> tuple[float, float]:
        """To the throughput and to `completing_jobs`: the value and, by a complex step, the slope at 0."""
        if not self._crowded.throughput * self._crowded.completing_jobs > 0:
            raise beyond_precision()
        step = 1e-30 * self._crowded.throughput / self._crowded.completing_jobs
        correction = complex(self._behind.correction(np.array([step * 1j]))[0])
        return correction.real, -correction.imag / step

    @property
    def throughput(self) -> float:
        return self._crowded.throughput + self._corrections[0]

    @property
    def completing_jobs(self) -> float:
        return self._crowded.completing_jobs + self._corrections[1]

    @cached_property
    def _inverter(self) -> TailInverter:
        def transform(points: Complexes) -> Complexes:
            # The constant leaves the tail as it is, and makes the inverter's tolerance that of the whole.
            return self._behind.correction(points) + self._crowded.throughput

        return TailInverter(transform, self.throughput)

    def late_rate(self, deadline: float) -> float:
        return self._crowded.late_rate(deadline) + self._inverter.tail(deadline)


def _factorise(matrix: sparse.csc_array) -> SuperLU:
    """The matrix is diagonally dominant, and pivoting would ruin the ordering that keeps it sparse."""
    return splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.0, options={"SymmetricMode": True})


class _JobsBehind:
    def __init__(self, processors: Processors, stationary: Stationary) -> None:
        self._processors, self._queue = processors, processors.queue
        self._limit = self._queue.queue_limit or math.inf
        places = int(min(self._limit, _MOST_PLACES))
        self._fewest_working = int(np.argmax(stationary.phases > _NEGLIGIBLE_PHASE))
        self._joining = self._queue.arrival_rate * stationary.probabilities(places)[:, self._fewest_working :]
        self._reaching = stationary.at_least(places + 1).sum(axis=1)
        seen = max(int(np.count_nonzero(self._reaching > _NEGLIGIBLE)), 1)
        self._crowd = min(self._enough_behind(), seen)
        """This many jobs behind count as a crowd, which never thins."""
        self._shape = (self._crowd + 1, self._joining.shape[1])

    def _enough_behind(self) -> int:
        """So many that they all but never drain to an idle processor while the job is served."""
        queue = self._queue
        leaving = queue.service_rate + queue.failure_rate * (queue.breakdown_removes != "none")
        others, arriving = queue.processors - 1, queue.arrival_rate / leaving
        total = arriving + others + 1
        one_fewer = 2 * others / (total + math.sqrt(total**2 - 4 * arriving * others))
        return queue.processors + math.ceil(math.log(_NEGLIGIBLE) / math.log(one_fewer))

    def correction(self, points: Complexes) -> Complexes:
        """The change in the rate of completions, each discounted over its time at each rate in `points`."""
        result, work = np.zeros_like(points), 0.0
        size = math.prod(self._shape)
        if size * len(points) * _FACTORISATION * min(self._queue.processors, self._crowd) > _MOST_WORK:
            raise OverBudget
        batches = math.ceil(size * len(points) / _STATES_AT_ONCE)
        for batch in np.array_split(np.arange(len(points)), min(batches, len(points))):
            for change, cost in self._by_place(points[batch]):
                result[batch] += change
                if (work := work + cost * size * len(batch)) > _MOST_WORK:
                    raise OverBudget
        return result

    def _by_place(self, points: Complexes) -> Iterator[tuple[Complexes, int]]:
        """For 0, 1, ... jobs ahead on arrival: their part of the correction, and what it cost."""
        copies, size = sparse.eye_array(len(points)), math.prod(self._shape)
        discounts = sparse.diags_array(np.repeat(points, size))
        worth = np.zeros(len(points) * size, dtype=complex)
        # The imaginary part has its own scale: at a tiny imaginary point it carries the mean time.
        imaginary_scale = np.full((len(points), 1, 1), np.finfo(float).tiny)
        for ahead, joining in enumerate(self._joining):
            differs = ahead <= self._queue.processors or ahead + self._crowd >= self._limit
            if differs:
                leak, advance, completion = self._moves(ahead)
                factors = _factorise((sparse.kron(copies, leak) + discounts).tocsc())
                advances, reward = sparse.kron(copies, advance).tocsr(), np.tile(completion, len(points))
            worth = factors.solve(reward + advances @ worth)
            grid = worth.reshape(len(points), *self._shape)
            gap = grid - grid[:, -1:]
            yield gap[:, 0] @ joining, _FACTORISATION if differs else 1
            imaginary_scale = np.maximum(imaginary_scale, np.abs(grid.imag).max(axis=(1, 2), keepdims=True))
            widest = np.abs(gap.real).max() + np.abs(gap.imag / imaginary_scale).max()
            # Once the jobs ahead fill every processor, the gap can only narrow.
            left = self._reaching[ahead + 1] * (widest if ahead >= self._queue.processors else 1.0)
            if left < _NEGLIGIBLE or ahead + 1 == self._limit:
                return
        raise OverBudget

    def _moves(self, ahead: int) -> tuple[sparse.sparray, sparse.sparray, Floats]:
        """With `ahead` jobs in front: minus the generator, the rates of moving up, and of completing."""
        processors, speed = self._processors, self._queue.service_rate
        behind = np.arange(self._crowd + 1)[:, None]
        crowded = behind == self._crowd
        jobs = np.where(crowded, self._queue.processors, ahead + 1 + behind)
        served_ahead, served = processors.busy(ahead), processors.working > ahead
        served_behind, hazard = processors.busy(jobs) - served_ahead - served, processors.hazard(jobs)
        completion = self._on_grid(np.where(served, speed, 0.0))
        changes = self._matrix(
            {
                (1, 0): self._queue.arrival_rate * (~crowded & (jobs < self._limit)),
                (-1, 0): speed * served_behind * ~crowded,
                (-1, -1): hazard * served_behind * ~crowded,
                (0, -1): processors.harmless(jobs) + hazard * served_behind * crowded,
                (0, 1): processors.repairs,
            }
        )
        # At the head a negative customer is a loss, and there is no worth for it to carry forward.
        advance = self._matrix(
            {(0, 0): speed * served_ahead + processors.negatives, (0, -1): hazard * served_ahead}
        )
        outflow = changes.sum(axis=1) + advance.sum(axis=1) + completion + self._on_grid(hazard * served)
        return sparse.diags_array(outflow) - changes, advance, completion

    def _on_grid(self, rates: Floats) -> Floats:
        every_phase = np.broadcast_to(rates, (self._crowd + 1, len(self._processors.working)))
        return every_phase[:, self._fewest_working :].astype(float).ravel()

    def _matrix(self, rates: dict[tuple[int, int], Floats]) -> sparse.csr_array:
        """From the rates of each step in (jobs behind, working). Breakdowns stop at the grid's edge."""
        size, width = math.prod(self._shape), self._shape[1]
        behind, working = np.array(list(rates)).T
        values = np.array([self._on_grid(each) for each in rates.values()])
        values[working < 0, ::width] = 0.0
        steps, rows = np.nonzero(values)
        columns = rows + (behind * width + working)[steps]
        return sparse.csr_array((values[steps, rows], (rows, columns)), shape=(size, size))
