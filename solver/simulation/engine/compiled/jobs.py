"""A job's record: making it, timing its try, and retrying or losing it."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.draws import STRIDE, rounded, scramble
from solver.simulation.engine.compiled.layout import (
    FAILURE,
    NO_ELIGIBLE_NODE,
    NOWHERE,
    QUEUE_LIMIT,
    QUOTA,
    UNDETECTED_OUTAGE,
)
from solver.simulation.engine.compiled.machine import entry
from solver.simulation.engine.compiled.structures import place_timer


@inlined
def allocate(run: np.record, jobs: np.ndarray) -> int:
    job = run.free_job
    if job != NOWHERE:
        run.free_job = entry(jobs, job).behind
    else:
        job = run.jobs_used
        run.jobs_used += 1
    run.jobs_held += 1
    return job


@inlined
def release(run: np.record, jobs: np.ndarray, job: int) -> None:
    entry(jobs, job).behind = run.free_job
    run.free_job = job
    run.jobs_held -= 1


@inlined
def clone(run: np.record, jobs: np.ndarray, tried: np.ndarray, job: int) -> int:
    """A job with the same past, a future of its own, and no timer."""
    twin = allocate(run, jobs)
    jobs[twin] = jobs[job]
    for place in range(tried.shape[1]):
        tried[twin, place] = tried[job, place]
    jobs[job].stream += STRIDE
    jobs[job].work = 0.0
    jobs[twin].stream, jobs[twin].timer = scramble(jobs[job].stream), NOWHERE
    return twin


@inlined
def clock(run: np.record, lag: np.record) -> float:
    """The time, as jobs feel it in a place where they also wait through what is skipped."""
    return run.now + lag.skipped + lag.rate * (run.now - run.step_start)


@inlined
def deadline(run: np.record, node: np.record, record: np.record, timeout: float) -> float:
    if record.is_doomed:
        return max(record.since + timeout, run.now)
    lag = node.service_lag if record.in_service else node.queue_lag
    return run.now + max(timeout - record.waited - (clock(run, lag) - record.since), 0.0) / (1 + lag.rate)


@inlined
def set_timer(run: np.record, jobs: np.ndarray, timers: np.ndarray, job: int, due: float) -> None:
    hole = jobs[job].timer
    if hole == NOWHERE:
        hole = run.timers
        run.timers += 1
    place_timer(timers, run.timers, jobs, hole, due, job)


@inlined
def cancel_timer(run: np.record, jobs: np.ndarray, timers: np.ndarray, job: int) -> None:
    hole = entry(jobs, job).timer
    if hole != NOWHERE:
        jobs[job].timer = NOWHERE
        run.timers -= 1
        if hole < run.timers:
            place_timer(timers, run.timers, jobs, hole, timers[run.timers].due, timers[run.timers].job)


@inlined
def send(run: np.record, jobs: np.ndarray, job: int) -> None:
    """To its stage's balancer, before any time passes."""
    jobs[job].behind = NOWHERE
    if run.pending == NOWHERE:
        run.pending = job
    else:
        jobs[run.last_pending].behind = job
    run.last_pending = job


@inlined
def lose(run: np.record, jobs: np.ndarray, job: int, amount: float) -> None:
    tally, cause = run.tally, jobs[job].loss_cause
    amount *= jobs[job].is_wanted
    if cause == NO_ELIGIBLE_NODE:
        tally.no_eligible_node += amount
    elif cause == QUEUE_LIMIT:
        tally.queue_limit += amount
    elif cause == FAILURE:
        tally.failure += amount
    elif cause == UNDETECTED_OUTAGE:
        tally.undetected_outage += amount
    elif cause == QUOTA:
        tally.quota += amount
    else:
        tally.timeout += amount
    release(run, jobs, job)


@inlined
def fail(run: np.record, jobs: np.ndarray, job: int, retries: int, cause: int, amount: float) -> None:
    """A try has failed, for `amount` simulated jobs. The record is in no queue."""
    record = jobs[job]
    record.loss_cause = cause
    if record.tries > retries:
        lose(run, jobs, job, amount)
        return
    record.copies = rounded(run, amount)
    if record.copies:
        send(run, jobs, job)
    else:
        release(run, jobs, job)
