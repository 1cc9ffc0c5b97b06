"""What the kinds that are solved as a chain of levels have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from solver.arrays import Floats
from solver.pool.solution import named_percentiles
from solver.precision import ROUNDING_TO_MENTION, ROUNDING_TO_REFUSE, beyond_precision, rounding_warnings
from solver.qbd.stationary import Stationary
from solver.queues.report import QueueReport

# An unlimited distribution ends where less than this is left, or at the most entries.
_NEGLIGIBLE_TAIL = 1e-9
_MOST_LEVELS, _MOST_ENTRIES = 10_001, 200_000
_ROUNDING_PER_JOB = 1e-15


@dataclass(frozen=True)
class Balance:
    """Jobs per unit time, each figure found on its own."""

    offered: float
    throughput: float
    lost: Mapping[str, float]

    @property
    def imbalance(self) -> float:
        gap = abs(self.offered - self.throughput - sum(self.lost.values()))
        return gap / self.offered if self.offered else 0.0


class FollowedJob(Protocol):
    """What is needed of `ResponseTimes`."""

    @property
    def throughput(self) -> float: ...

    @property
    def completing_jobs(self) -> float: ...

    def late_rate(self, deadline: float) -> float: ...


@dataclass(frozen=True)
class Times:
    mean: float | None = None
    percentiles: dict[str, float] | None = None
    mismatch: float = 0.0
    """Between the throughput of the job followed and that of the queue: a check on rounding."""


def response_times(
    job: FollowedJob, throughput: float, mean_jobs: float | None, wanted: Sequence[float]
) -> Times:
    """Give `mean_jobs` if every job admitted completes: Little's law then saves following the job."""
    mismatch = abs(job.throughput / throughput - 1) if wanted or mean_jobs is None else 0.0
    mean = (job.completing_jobs if mean_jobs is None else mean_jobs) / throughput
    if not (mismatch < ROUNDING_TO_REFUSE and mean > 0):
        raise beyond_precision()
    return Times(mean, named_percentiles(job.late_rate, throughput, mean, wanted), mismatch)


def joint_distribution(stationary: Stationary) -> Floats:
    """Rows of `probabilities`: all of a limited queue's, or those that matter, as far as a report holds."""
    most = min(_MOST_LEVELS, _MOST_ENTRIES // len(stationary.phases))
    if stationary.chain.top is not None and stationary.chain.top < most:
        return np.maximum(stationary.probabilities(stationary.chain.top + 1), 0.0)
    rows = np.maximum(stationary.probabilities(most), 0.0)
    return rows[: np.searchsorted(rows.sum(axis=1).cumsum(), 1 - _NEGLIGIBLE_TAIL) + 1]


def level_report(
    balance: Balance,
    *,
    kind: str,
    time_unit: str,
    mean_jobs: float,
    joint: Floats,
    times: Times,
    warnings: Sequence[str],
) -> QueueReport:
    notes, lengths = list(warnings), joint.sum(axis=1)
    # Both a load near 1 and a long wait for a flush cost digits in proportion to the backlog.
    rounding = max(balance.imbalance, times.mismatch, _ROUNDING_PER_JOB * mean_jobs)
    notes += rounding_warnings(rounding)
    if (left := 1 - lengths.sum()) > 1e-6:
        notes.append(f"The distribution runs on past its last entry, with probability {left:.3g}.")
    losses = {
        cause: min(max(rate / (balance.offered or 1), 0.0), 1.0) for cause, rate in balance.lost.items()
    }
    return QueueReport(
        mean_jobs=mean_jobs,
        throughput=balance.throughput,
        mean_response_time=times.mean,
        percentiles=times.percentiles,
        offered_rate=balance.offered,
        loss_probability=min(sum(losses.values()), 1.0),
        loss_by_cause=losses,
        empty_probability=min(float(lengths[0]), 1.0),
        kind=kind,
        time_unit=time_unit,
        method="exact",
        error_estimate=rounding if rounding > ROUNDING_TO_MENTION else 0.0,
        warnings=notes,
        queue_length_distribution=lengths.tolist(),
    )
