"""One queue alone: every single-queue model of the papers."""

from collections.abc import Sequence

from solver.precision import check_percentiles
from solver.queues.model import ModulatedQueue, MultiprocessorQueue, PriorityQueue, Queue
from solver.queues.modulated import solve_modulated
from solver.queues.multiprocessor import solve_multiprocessor
from solver.queues.priority import solve_priority
from solver.queues.report import QueueReport

__all__ = ["ModulatedQueue", "MultiprocessorQueue", "PriorityQueue", "Queue", "QueueReport", "solve_queue"]


def solve_queue(queue: Queue, *, percentiles: Sequence[float] = ()) -> QueueReport:
    """`percentiles` of the response time are given like (50, 99.9)."""
    check_percentiles(percentiles)
    match queue:
        case ModulatedQueue():
            return solve_modulated(queue, percentiles)
        case PriorityQueue():
            return solve_priority(queue, percentiles)
        case MultiprocessorQueue():
            return solve_multiprocessor(queue, percentiles)
