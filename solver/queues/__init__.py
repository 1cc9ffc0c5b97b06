"""One queue alone: every single-queue model of the papers."""

from collections.abc import Sequence

from solver.errors import Unsupported
from solver.queues.model import ModulatedQueue, MultiprocessorQueue, PriorityQueue, Queue
from solver.queues.modulated import solve_modulated
from solver.queues.multiprocessor import solve_multiprocessor
from solver.queues.priority import solve_priority
from solver.queues.report import QueueReport

__all__ = ["ModulatedQueue", "MultiprocessorQueue", "PriorityQueue", "Queue", "QueueReport", "solve_queue"]

# Tails are inverted to about 1e-10, which leaves four digits at these ends.
LOWEST_PERCENTILE, HIGHEST_PERCENTILE = 0.0001, 99.9999


def solve_queue(queue: Queue, *, percentiles: Sequence[float] = ()) -> QueueReport:
    """`percentiles` of the response time are given like (50, 99.9)."""
    for percent in percentiles:
        if not LOWEST_PERCENTILE <= percent <= HIGHEST_PERCENTILE:
            raise Unsupported(
                f"A queue's percentiles are resolved from {LOWEST_PERCENTILE:g} to {HIGHEST_PERCENTILE:g}, "
                f"not at {percent:.12g}. Ask for a milder one.",
                field="percentiles",
            )
    match queue:
        case ModulatedQueue():
            return solve_modulated(queue, percentiles)
        case PriorityQueue():
            return solve_priority(queue, percentiles)
        case MultiprocessorQueue():
            return solve_multiprocessor(queue, percentiles)
