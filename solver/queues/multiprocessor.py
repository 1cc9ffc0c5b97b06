"""Unreliable processors on one queue, with losses synchronised with breakdowns or not (Thornley).

It is a quasi-birth-death process whose level j is the number of jobs and whose phase is the number of
processors working. With up, local and down the rates that add a job, keep the level and remove a job,

    p_(j-1) up_(j-1) + p_j local_j + p_(j+1) down_(j+1) = 0

and the rates stop depending on j once every processor has a job. `processors.py` states them.
"""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.qbd.algebra import stationary_vector
from solver.qbd.stationary import Stationary
from solver.qbd.tagged import ResponseTimes
from solver.queues.jobs_behind import CorrectedTimes, OverBudget
from solver.queues.levels import Balance, Times, joint_distribution, level_report, response_times
from solver.queues.model import MultiprocessorQueue
from solver.queues.processors import Processors
from solver.queues.report import NEVER_FAILS, QueueReport, completes_jobs
from solver.queues.stability import check_load

MAX_PERCENTILE_PROCESSORS = 64

_RESAMPLED = "There is no response time: the model does not say when a resampled job first arrived."
_TOO_DEAR = (
    "a job's fate here depends on the jobs behind it, and following them all would take too long. "
    "With breakdown_removes busy and idle_processors_fail true it does not."
)


def solve_multiprocessor(queue: MultiprocessorQueue, percentiles: Sequence[float] = ()) -> QueueReport:
    processors = Processors(queue)
    if percentiles and queue.failure_rate and queue.processors > MAX_PERCENTILE_PROCESSORS:
        raise Unsupported(
            f"Percentiles are computed for at most {MAX_PERCENTILE_PROCESSORS} processors that fail, "
            f"not {queue.processors}. Leave them out to get the means.",
            field="percentiles",
        )
    if queue.queue_limit is None:
        _check_stable(processors)
    stationary = Stationary(processors.chain())
    balance = _balance(processors, stationary)
    mean_jobs = max(float(stationary.excess(0).sum()), 0.0)
    times = Times()
    warnings = [NEVER_FAILS] if queue.repair_rate and not queue.failure_rate else []
    if processors.resamples.any():
        warnings.append(_RESAMPLED)
    elif completes_jobs(balance.throughput):
        entry = queue.arrival_rate * np.eye(len(processors.working))
        crowded = ResponseTimes(stationary, processors.crowded_job(), entry)
        job = CorrectedTimes(crowded, processors, stationary) if processors.jobs_behind_matter else crowded
        removes_jobs = balance.lost["failure"] or balance.lost["negative_customers"]
        try:
            times = response_times(job, balance.throughput, None if removes_jobs else mean_jobs, percentiles)
        except OverBudget:
            if percentiles:
                raise Unsupported(f"Leave out percentiles: {_TOO_DEAR}", field="percentiles") from None
            warnings.append(f"There is no response time: {_TOO_DEAR}")
    joint = joint_distribution(stationary)
    report = level_report(
        balance,
        kind="multiprocessor",
        time_unit=queue.time_unit,
        mean_jobs=mean_jobs,
        joint=joint,
        times=times,
        warnings=warnings,
    )
    return replace(
        report,
        availability=min(float(stationary.phases @ processors.working) / queue.processors, 1.0),
        joint_distribution=np.pad(joint, ((0, 0), (processors.working[0], 0))).tolist(),
    )


def _check_stable(processors: Processors) -> None:
    """Stability is settled where the queue is long and every working processor is busy."""
    queue = processors.queue
    moves = processors.chain().level(queue.processors)
    phases = stationary_vector(moves.generator)
    leaving, resampled = float(phases @ moves.down.sum(axis=1)), float(phases @ processors.resamples)
    check_load(queue.arrival_rate, leaving - resampled, subject="arrival_rate", field="arrival_rate")


def _balance(processors: Processors, stationary: Stationary) -> Balance:
    queue = processors.queue
    offered = queue.arrival_rate + processors.resamples
    # Row j is the probability of j jobs, and the last row that of so many or more.
    alike_from = min(queue.processors, queue.queue_limit or queue.processors)
    shares = np.vstack([stationary.probabilities(alike_from), stationary.at_least(alike_from + 1)[-1]])
    jobs = np.arange(alike_from + 1)[:, None]

    def mean(rates: Floats) -> float:
        return max(float((shares * rates).sum()), 0.0)

    busy = processors.busy(jobs)
    lost = {
        "queue_limit": float(stationary.top @ offered),
        "failure": mean(processors.hazard(jobs) * busy),
        "negative_customers": mean(processors.negatives * (jobs > 0)),
    }
    return Balance(mean(offered), mean(queue.service_rate * busy), lost)
