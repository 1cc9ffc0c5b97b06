"""The priority queue with batches and flushing, for any repair time with a known transform.

Its formulas subtract nearly equal numbers when failures are rare, or a class is, and divide by the
failure rate. So the means are worked in enough decimal digits for any rates that the model accepts.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from decimal import Context, Decimal, localcontext

import numpy as np

from solver.queues.inversion import invert_tail
from solver.queues.model import PriorityQueue
from solver.queues.report import JobFigures, QueueReport, named_percentiles
from solver.queues.stability import check_load
from solver.queues.workload import Arithmetic, Numbers, Workload

_DIGITS = 600
_MANY_DIGITS = Arithmetic(Decimal, Decimal("1e-280"))
_FLOATING = Arithmetic(float, 1e-9)
# Transforms are differentiated at 0 with this step, far below the inverse of any response time.
_STEP = Decimal("1e-150")
_ERROR_TO_MENTION = 1e-6
# A smaller share of the jobs would underflow, and counts as none.
_FEWEST_COMPLETED = 1e-200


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
    classes = _Classes(queue, means, percentiles)
    by_class = [classes.figures([index]) for index in range(count)]
    total = classes.figures(range(count)) if count > 1 else by_class[0]
    warnings = []
    if load >= 1:
        warnings.append(
            f"While the server is up its load is {load:.4g}, so only failures keep the queue from growing."
        )
    if classes.error > _ERROR_TO_MENTION:
        warnings.append(
            f"The percentiles come from a series, and may be off by {classes.error:.0e} of their value."
        )
    return QueueReport(
        **vars(total),
        loss_by_cause={"failure": total.loss_probability},
        empty_probability=empty,
        kind="priority",
        time_unit=queue.time_unit,
        method="transform",
        error_estimate=classes.error if classes.error > _ERROR_TO_MENTION else 0.0,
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


class _Classes:
    """Figures for any set of the classes. `error` is the worst relative error of a percentile so far."""

    def __init__(self, queue: PriorityQueue, means: list[_Means], percentiles: Sequence[float]) -> None:
        self._means, self._percentiles = means, percentiles
        self._workloads = [Workload(queue, index + 1, _FLOATING) for index in range(len(means))]
        self.error = 0.0

    def figures(self, chosen: Sequence[int]) -> JobFigures:
        def total(figure: str) -> float:
            return sum(getattr(self._means[index], figure) for index in chosen)

        def transform(x: Numbers) -> Numbers:
            parts = [self._workloads[each].completions(x, self._means[each].idle_while_up) for each in chosen]
            return np.sum(parts, axis=0) / throughput

        offered, throughput = total("offered"), total("throughput")
        mean = total("completing_jobs") / throughput if throughput > _FEWEST_COMPLETED * offered else None
        percentiles = named_percentiles(lambda time: invert_tail(transform, time)[0], mean, self._percentiles)
        for time in (percentiles or {}).values():
            (tail, error), (later, _) = invert_tail(transform, time), invert_tail(transform, 1.01 * time)
            self.error = max(self.error, 0.01 * error / max(tail - later, error, 1e-300))
        return JobFigures(
            mean_jobs=total("jobs"),
            throughput=throughput,
            mean_response_time=mean,
            percentiles=percentiles,
            offered_rate=offered,
            loss_probability=total("lost") / offered if offered else 0.0,
        )
