"""The working clock on which a node's services are timed, and the token bucket of its quota.

All the jobs in service at a node advance at one speed, so each has a fixed finishing time on a clock that
runs at that speed: the virtual time of Parekh and Gallager (1993). With m jobs in service, the clock runs at
1 / slowdown(m), times the speed of any slow spell. A change of speed then moves no job in the node's heap.
"""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.layout import SEGMENT_SIZE
from solver.simulation.engine.compiled.machine import entry


@inlined
def working_time(node: np.record, now: float) -> float:
    if node.speed_varies:
        return node.clock.reading + (now - node.clock.read_at) / node.clock.slowdown
    return node.stopped_at if node.stopped else now - node.paused


@inlined
def next_completion(slots: np.ndarray, numbers: np.ndarray, node: np.record, now: float) -> float:
    """Call it after every change to the node: it also sets the speed of the node's clock."""
    if node.speed_varies:
        _set_speed(numbers, node, now)
    if node.stopped or not node.busy:
        return np.inf
    due, clock = entry(slots, node.first_slot).due, node.clock
    if node.speed_varies:
        return max(clock.read_at + (due - clock.reading) * clock.slowdown, now)
    return due + node.paused


@inlined
def _set_speed(numbers: np.ndarray, node: np.record, now: float) -> None:
    clock, jobs = node.clock, max(node.present if node.is_unlimited else node.busy, 1)
    while jobs < entry(numbers, clock.segment):
        clock.segment -= SEGMENT_SIZE
    while jobs > entry(numbers, clock.segment + SEGMENT_SIZE):
        clock.segment += SEGMENT_SIZE
    slowdown = entry(numbers, clock.segment + 1) + entry(numbers, clock.segment + 2) * jobs
    # A backlog in service keeps real time while the run skips.
    slowdown = np.inf if node.stopped else slowdown / (clock.spell_speed * (1 + node.service_lag.rate))
    if slowdown != clock.slowdown:
        clock.reading, clock.read_at, clock.slowdown = working_time(node, now), now, slowdown


@inlined
def whole_tokens(bucket: np.record, now: float) -> int:
    """Refills the bucket, and gives the number of jobs that it would admit."""
    bucket.tokens = min(bucket.tokens + bucket.rate * (now - bucket.filled_at), bucket.size)
    bucket.filled_at = now
    return int(min(bucket.tokens, 1e18))
