"""The priority queue with batches and flushing, for any repair time with a known transform.

Its formulas subtract nearly equal numbers when failures are rare, or a class is, and divide by the
failure rate. So the means are worked in enough decimal digits for any rates that the model accepts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np

from solver.pool.solution import named_percentiles
from solver.qbd.algebra import Complexes
from solver.qbd.laplace import TailInverter
from solver.queues.model import PriorityQueue
from solver.queues.report import NEVER_FAILS, JobFigures, QueueReport, completes_jobs
from solver.queues.stability import check_load
from solver.queues.workload import Arithmetic, Workload

_DIGITS = 600
_MANY_DIGITS = Arithmetic(Decimal, Decimal("1e-280"))
_FLOATING = Arithmetic(float, 1e-9)
# Transforms are differentiated at 0 with this step, far below the inverse of any response time.
_STEP = Decimal("1e-150")
_POINTS_AT_ONCE = 512


@dataclass(frozen=True)
class _Means:
    """Of one class. The first three are jobs per unit time."""

    offered: float
    throughput: float
    lost: float
    jobs: float
    completing_jobs: float
    idle_while_up: float
    """With no job of this class or a higher one."""


def solve_priority(queue: PriorityQueue, percentiles: Sequence[float] = ()) -> QueueReport:
    count = len(queue.service_rates)
    with localcontext(Context(prec=_DIGITS)):
        workloads = [Workload(queue, index + 1, _MANY_DIGITS) for index in range(count)]
        whole = workloads[-1]
        load, rate = float(whole.up.load), queue.arrivals_up.rate
        if load and not queue.failure_rate:
            check_load(rate, rate / load, subject="arrivals_up.rate", field="arrivals_up.rate")
        idle = [workload.idle_while_up() for workload in workloads]
        means = list(map(_means, workloads, idle))
        empty, availability = float(_empty_probability(whole, idle[-1])), float(whole.availability)
    by_class = [_figures(queue, {index: means[index]}, percentiles) for index in range(count)]
    total = _figures(queue, dict(enumerate(means)), percentiles) if count > 1 else by_class[0]
    describes_repairs = queue.repair is not None or queue.arrivals_down.rate > 0
    warnings = [NEVER_FAILS] if describes_repairs and not queue.failure_rate else []
    if load >= 1:
        warnings.append(
            f"While the server is up its load is {load:.4g}, so only failures keep the queue from growing."
        )
    return QueueReport(
        **vars(total),
        loss_by_cause={"failure": total.loss_probability},
        empty_probability=empty,
        kind="priority",
        time_unit=queue.time_unit,
        method="exact",
        error_estimate=0.0,
        warnings=warnings,
        availability=availability,
        classes=by_class,
    )


def _means(workload: Workload, idle_while_up: Decimal) -> _Means:
    near, far = workload.completions(np.array([_STEP, 2 * _STEP]), idle_while_up)
    completing_jobs = (near - far) / _STEP
    offered_down = (1 - workload.availability) * workload.down.job_rates[-1]
    offered = workload.availability * workload.up.job_rates[-1] + offered_down
    throughput, jobs = offered, completing_jobs
    if workload.failure_rate:
        throughput = 2 * near - far
        # Each job present while the server is up is lost at the failure rate.
        jobs = (offered - throughput) / workload.failure_rate + offered_down * workload.mean_repair_age()
    figures = (offered, throughput, offered - throughput, jobs, completing_jobs, idle_while_up)
    return _Means(*(abs(float(figure)) for figure in figures))


def _empty_probability(workload: Workload, idle_while_up: Decimal) -> Decimal:
    rate, before_any_job = workload.down.batch_rate, workload.mean_repair
    if rate:
        before_any_job = (1 - workload.repair_transform(np.array([rate]))[0]) / rate
    return workload.availability * (idle_while_up + workload.failure_rate * before_any_job)


def _figures(queue: PriorityQueue, classes: dict[int, _Means], percentiles: Sequence[float]) -> JobFigures:
    """Of these classes together."""

    def total(figure: str) -> float:
        return sum(getattr(means, figure) for means in classes.values())

    def transform(points: Complexes) -> Complexes:
        result = np.zeros_like(points)
        for index, means in classes.items():
            workload = Workload(queue, index + 1, _FLOATING)
            for first in range(0, len(points), _POINTS_AT_ONCE):
                some = slice(first, first + _POINTS_AT_ONCE)
                result[some] += workload.completions(points[some], means.idle_while_up)
        return result

    offered, throughput = total("offered"), total("throughput")
    mean = total("completing_jobs") / throughput if completes_jobs(throughput) else None
    return JobFigures(
        mean_jobs=total("jobs"),
        throughput=throughput,
        mean_response_time=mean,
        percentiles=named_percentiles(
            TailInverter(transform, throughput).tail, throughput, mean, percentiles
        ),
        offered_rate=offered,
        loss_probability=total("lost") / offered if offered else 0.0,
    )
