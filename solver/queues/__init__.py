"""One queue alone: every single-queue model of the papers."""

from collections.abc import Sequence

from solver.errors import Invalid, Unsupported
from solver.queues.model import ModulatedQueue, MultiprocessorQueue, PriorityQueue, Queue
from solver.queues.priority import solve_priority
from solver.queues.report import QueueReport

__all__ = ["ModulatedQueue", "MultiprocessorQueue", "PriorityQueue", "Queue", "QueueReport", "solve_queue"]


def solve_queue(queue: Queue, *, percentiles: Sequence[float] = ()) -> QueueReport:
    """`percentiles` of the response time are given like (50, 99.9)."""
    for percent in percentiles:
        if not 0 < percent < 100:
            raise Invalid(f"A percentile must lie between 0 and 100, not {percent:g}.", field="percentiles")
    if isinstance(queue, PriorityQueue):
        return solve_priority(queue, percentiles)
    raise Unsupported("Only queues of kind priority can be solved.", field="kind")
