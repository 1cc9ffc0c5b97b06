"""The rules of the multiprocessor queue. The phase is the number of processors working."""

from functools import cache

import numpy as np

from solver.arrays import Floats, Indices
from solver.qbd.chain import Level, LevelChain
from solver.qbd.tagged import Position, TaggedJob
from solver.queues.model import MultiprocessorQueue


class Processors:
    """Arrays have a last axis over phases; `jobs` is the number present, or a column of such numbers."""

    def __init__(self, queue: MultiprocessorQueue) -> None:
        self.queue, count = queue, queue.processors
        self.working = np.arange(0 if queue.failure_rate else count, count + 1)
        self.repairs = queue.repair_rate * (count - self.working).astype(float)
        self.resamples = min(queue.resample_probability, 1.0) * self.repairs
        self.negatives = np.array(queue.negative_rates or [0.0] * (count + 1), dtype=float)[self.working]

    def busy(self, jobs: int | Indices) -> Floats:
        return np.minimum(self.working, jobs).astype(float)

    def breakdowns(self, jobs: int | Indices) -> Floats:
        exposed = self.queue.processors if self.queue.idle_processors_fail else jobs
        return self.queue.failure_rate * self.busy(exposed)

    def harmless(self, jobs: int | Indices) -> Floats:
        """The rate of breakdowns that remove no job."""
        busy, breakdowns = self.busy(jobs), self.breakdowns(jobs)
        removing = {
            "any": breakdowns * (busy > 0),
            "busy": self.queue.failure_rate * busy,
            "none": 0.0 * busy,
        }
        return breakdowns - removing[self.queue.breakdown_removes]

    def hazard(self, jobs: int | Indices) -> Floats:
        """The rate at which breakdowns remove any one job in service."""
        return (self.breakdowns(jobs) - self.harmless(jobs)) / np.maximum(self.busy(jobs), 1)

    def chain(self) -> LevelChain:
        queue = self.queue
        up = queue.arrival_rate * np.eye(len(self.working)) + np.diag(self.resamples[:-1], 1)

        @cache
        def generator(jobs: int) -> Floats:
            moves = np.diag(self.repairs[:-1], 1) + np.diag(self.breakdowns(jobs)[1:], -1)
            return moves - np.diag(moves.sum(axis=1))

        def level(jobs: int) -> Level:
            busy = self.busy(jobs)
            down = np.diag(queue.service_rate * busy + self.negatives)
            down += np.diag((self.hazard(jobs) * busy)[1:], -1)
            alike = queue.idle_processors_fail or jobs > queue.processors
            return Level(generator(queue.processors if alike else jobs), up, down)

        return LevelChain(level, repeats_from=queue.processors, top=queue.queue_limit)

    def crowded_job(self) -> TaggedJob:
        """A job with enough others behind it to keep every processor busy."""
        crowd, speed, positions = self.queue.processors, self.queue.service_rate, []
        hazard = self.hazard(crowd)
        for ahead in range(crowd + 1):
            served_ahead, served = self.busy(ahead), self.working > ahead
            elsewhere = self.harmless(crowd) + hazard * (self.working - served_ahead - served)
            advance = np.diag(speed * served_ahead + self.negatives * (ahead > 0))
            positions.append(
                Position(
                    changes=np.diag(self.repairs[:-1], 1) + np.diag(elsewhere[1:], -1),
                    advance=advance + np.diag((hazard * served_ahead)[1:], -1),
                    completion=np.where(served, speed, 0.0),
                    loss=hazard * served + self.negatives * (ahead == 0),
                )
            )
        return TaggedJob(positions)

    @property
    def jobs_behind_matter(self) -> bool:
        """Whether a job's fate depends on how many have arrived behind it."""
        queue = self.queue
        if not queue.failure_rate or queue.processors == 1:
            return False
        if queue.idle_processors_fail:
            return queue.breakdown_removes == "any"
        return queue.breakdown_removes == "none" or bool(np.ptp(self.negatives))
