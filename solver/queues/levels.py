"""What the kinds that are solved as a chain of levels have in common."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.qbd.algebra import beyond_precision
from solver.qbd.stationary import Stationary
from solver.queues.report import QueueReport

# An unlimited distribution ends where less than this is left, or at the most entries.
_NEGLIGIBLE_TAIL = 1e-9
_MOST_LEVELS, _MOST_ENTRIES = 10_001, 200_000
_ROUNDING_TO_MENTION, _ROUNDING_TO_REFUSE = 1e-6, 1e-3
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
    mean_response_time: float | None,
    percentiles: dict[str, float] | None,
    warnings: Sequence[str],
) -> QueueReport:
    notes, lengths = list(warnings), joint.sum(axis=1)
    # Both a load near 1 and a long wait for a flush cost digits in proportion to the backlog.
    rounding = max(balance.imbalance, _ROUNDING_PER_JOB * mean_jobs)
    if not rounding < _ROUNDING_TO_REFUSE:
        raise beyond_precision()
    if rounding > _ROUNDING_TO_MENTION:
        notes.append(
            f"The time scales are so far apart that rounding may reach {rounding:.0e} of the answer."
        )
    if (left := 1 - lengths.sum()) > 1e-6:
        notes.append(f"The distribution runs on past its last entry, with probability {left:.3g}.")
    losses = {
        cause: min(max(rate / (balance.offered or 1), 0.0), 1.0) for cause, rate in balance.lost.items()
    }
    return QueueReport(
        mean_jobs=mean_jobs,
        throughput=balance.throughput,
        mean_response_time=mean_response_time,
        percentiles=percentiles,
        offered_rate=balance.offered,
        loss_probability=min(sum(losses.values()), 1.0),
        loss_by_cause=losses,
        empty_probability=min(float(lengths[0]), 1.0),
        kind=kind,
        time_unit=time_unit,
        method="exact",
        error_estimate=rounding if rounding > _ROUNDING_TO_MENTION else 0.0,
        warnings=notes,
        queue_length_distribution=lengths.tolist(),
    )
