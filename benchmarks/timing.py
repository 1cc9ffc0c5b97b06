"""Processor time and memory, for benchmarks that compare two things in one run."""

import multiprocessing
import resource
import sys
import time


def timed(work, repeats=1):
    """The least processor time of `repeats` calls, and what the last one returned."""
    times = []
    for _ in range(repeats):
        start = time.process_time()
        result = work()
        times.append(time.process_time() - start)
    return min(times), result


def peak_megabytes():
    return resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / (2**20 if sys.platform == "darwin" else 2**10)


def _measure(work):
    return timed(work)[0], peak_megabytes()


def in_fresh_process(work):
    """Seconds and peak megabytes. Call it early: a child process inherits its parent's peak."""
    with multiprocessing.get_context("spawn").Pool(1) as pool:
        return pool.apply(_measure, (work,))
