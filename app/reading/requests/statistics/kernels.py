"""Single queues, compiled.

With c servers that take jobs in order, a[i] the arrival of job i and d[i] its departure, it starts at

    b[i] = max(a[i], the c-th latest of d[0], ..., d[i - 1])

(Kiefer and Wolfowitz, On the theory of queues with many servers, 1955). Import this file only where it is
used: Numba is slow to load.
"""

import heapq

import numpy as np

from solver.arrays import Floats
from solver.jit import entry_point


@entry_point
def waits(arrivals: Floats, times: Floats, servers: int, times_include_wait: bool) -> Floats:
    """Each job's wait, given either logged response times or service times. `arrivals` ascend."""
    latest = np.full(servers, -np.inf)  # A heap, with the earliest on top.
    result = np.empty(len(arrivals))
    for job in range(len(arrivals)):
        wait = max(latest[0] - arrivals[job], 0.0)
        result[job] = wait
        departure = arrivals[job] + times[job] + (0.0 if times_include_wait else wait)
        if departure > latest[0]:
            place, child = 0, 1
            while child < servers:
                if child + 1 < servers and latest[child + 1] < latest[child]:
                    child += 1
                if latest[child] >= departure:
                    break
                latest[place] = latest[child]
                place, child = child, 2 * child + 1
            latest[place] = departure
    return result


@entry_point
def shared_times(arrivals: Floats, work: Floats, cores: float) -> Floats:
    """Each job's response time where all those present share `cores` processors. `arrivals` ascend."""
    # All jobs advance at one speed, so each ends at a fixed reading of the clock of work received.
    running = [(np.inf, -1)]
    result = np.empty(len(arrivals))
    now = clock = 0.0
    for job in range(len(arrivals) + 1):
        until = arrivals[job] if job < len(arrivals) else np.inf
        while len(running) > 1:
            slowdown = max((len(running) - 1) / cores, 1.0)
            end = now + (running[0][0] - clock) * slowdown
            if end > until:
                clock += (until - now) / slowdown
                break
            now = end
            clock, done = heapq.heappop(running)
            result[done] = now - arrivals[done]
        if job < len(arrivals):
            now = until
            heapq.heappush(running, (clock + work[job], job))
    return result
