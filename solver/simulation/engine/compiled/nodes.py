"""What a node does when a job comes, a service starts or ends, a try times out, or an outage strikes.

A fluid queue is a long one that keeps real time while the run skips: see `rare_events.pacing`. Each job that
joins or leaves it stands for K g + sqrt(K) (1 - g) jobs, where K is the pace and g is the gap before the
arrival, or the length of the service, over its mean. That keeps both the drift and the variance of the
queue's length as they are in real time, where K jobs for each would magnify the variance K times.

At a node with unlimited servers the backlog is all in service. There the jobs that one stands for are served
together, on a clock that keeps real time, and each K of them that finish count as one.
"""

import math

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.balancers import count_jobs
from solver.simulation.engine.compiled.draws import STRIDE, rounded, scaled_time
from solver.simulation.engine.compiled.health import count_failures
from solver.simulation.engine.compiled.jobs import (
    cancel_timer,
    clock,
    clone,
    deadline,
    fail,
    release,
    set_timer,
)
from solver.simulation.engine.compiled.layout import (
    FAILURE,
    FREE_SERVER,
    NOWHERE,
    TIME_PER_WEIGHT,
    TIMEOUT,
    UNLIMITED,
    LoopState,
)
from solver.simulation.engine.compiled.machine import entry
from solver.simulation.engine.compiled.response_times import remember_time
from solver.simulation.engine.compiled.speeds import next_completion, working_time
from solver.simulation.engine.compiled.structures import heap_pop, heap_push, schedule


@inlined
def change_present(node: np.record, change: int, now: float) -> None:
    job_time = node.present * (now - node.changed_at)
    node.tally.job_time += job_time
    node.tally.job_time_squared += node.present * job_time
    node.changed_at = now
    node.present += change


@inlined
def is_empty(node: np.record) -> bool:
    """Whether it has no backlog, waiting or in service."""
    return (node.head == NOWHERE) & (node.present <= node.calm_level)


@inlined
def skipped_with(run: np.record, gap: float) -> int:
    """The jobs that one takes along into or out of a fluid queue."""
    root = math.sqrt(run.pace)
    return rounded(run, (run.pace - root) * gap + root - 1)


@inlined
def wake(run: np.record, nodes: np.ndarray, index: int) -> None:
    """Have the queue looked at before any time passes."""
    node = nodes[index]
    if not node.is_awake:
        node.is_awake, node.next_awake, run.awake = True, run.awake, index


@inlined
def enqueue(run: np.record, jobs: np.ndarray, node: np.record, index: int, job: int, gap: float) -> None:
    """`gap` is the time since the arrival before, over its mean."""
    record = jobs[job]
    if node.is_fluid and (node.busy == node.servers or node.stopped or node.is_unlimited):
        gap += node.gap_owed
        node.gap_owed = min(gap, 0.0)
        record.copies += record.copies * skipped_with(run, max(gap, 0.0))
    record.node, record.behind, record.waited, record.since = index, NOWHERE, 0.0, clock(run, node.queue_lag)
    record.in_service, record.work = False, 0.0
    if node.head == NOWHERE:
        node.head = job
    else:
        jobs[node.tail].behind = job
    node.tail = job
    change_present(node, record.copies, run.now)


@inlined
def dequeue(
    run: np.record, jobs: np.ndarray, tried: np.ndarray, node: np.record, ahead: int, most: int
) -> int:
    """The record behind `ahead`, or the first if that is NOWHERE; or `most` of its copies."""
    job = node.head if ahead == NOWHERE else jobs[ahead].behind
    if jobs[job].copies > most:
        jobs[job].copies -= most
        job = clone(run, jobs, tried, job)
        jobs[job].copies = most
    else:
        if ahead == NOWHERE:
            node.head = jobs[job].behind
        else:
            jobs[ahead].behind = jobs[job].behind
        if node.tail == job:
            node.tail = ahead
    jobs[job].waited = clock(run, node.queue_lag) - jobs[job].since
    jobs[job].from_backlog |= node.is_fluid
    return job


@inlined
def end_try(state: LoopState, stage: np.record, index: int, job: int) -> None:
    """The balancer stops counting the job."""
    run, node, record = state.run[0], entry(state.nodes, index), entry(state.jobs, job)
    cancel_timer(run, state.jobs, state.timers, job)
    if stage.counts_jobs and node.servers and not record.is_abandoned:
        balancer = count_jobs(state.links, state.ranks, stage, node, index, record.link, -record.copies)
        if stage.score == FREE_SERVER and state.nodes[stage.first_queue + balancer].present:
            wake(run, state.nodes, stage.first_queue + balancer)


@inlined
def queue_served_by(state: LoopState, index: int) -> int:
    """The node's own; or under first_free, that of the balancer which sent the job that it began last."""
    node = state.nodes[index]
    stage = state.stages[node.stage]
    if node.is_fluid or stage.score != FREE_SERVER:
        return index
    return stage.first_queue + (node.latest.link - stage.first_link) // stage.nodes


@inlined
def pass_skipped(state: LoopState, index: int, skipped: int) -> None:
    """Remove from a fluid queue the jobs that were served in the time skipped."""
    run, node = state.run[0], state.nodes[index]
    while skipped and node.head != NOWHERE:
        job = dequeue(run, state.jobs, state.tried, node, NOWHERE, skipped)
        skipped -= state.jobs[job].copies
        change_present(node, -state.jobs[job].copies, run.now)
        end_try(state, state.stages[node.stage], index, job)
        release(run, state.jobs, job)
    if node.head == NOWHERE:
        node.tally.emptied += is_empty(node)
        if not node.may_empty:
            run.step_end = run.now


@inlined
def start_services(state: LoopState, index: int) -> float:
    """Fill the free servers. Returns the work begun, in mean service times."""
    run, node, begun = state.run[0], entry(state.nodes, index), 0.0
    while node.busy < node.servers and node.head != NOWHERE:
        if node.busy == node.slot_limit:
            run.needs_slots = True
            wake(run, state.nodes, index)
            break
        job = dequeue(run, state.jobs, state.tried, node, NOWHERE, UNLIMITED if node.is_unlimited else 1)
        work = scaled_time(node.service, state.numbers, entry(state.jobs, job).stream + STRIDE)
        begin_service(state, entry(state.stages, node.stage), node, job, work)
        begun += work
    node.tally.emptied += is_empty(node)
    due = next_completion(state.slots, state.numbers, node, run.now)
    if due != entry(state.completions, (len(state.completions) >> 1) + index).time:
        schedule(state.completions, index, due)
    return begun


@inlined
def begin_service(state: LoopState, stage: np.record, node: np.record, job: int, work: float) -> None:
    run, record, latest = state.run[0], entry(state.jobs, job), node.latest
    record.since, record.in_service, latest.link = clock(run, node.service_lag), True, record.link
    record.stream += STRIDE
    if not record.is_abandoned:
        if stage.timeout < np.inf and (record.timer == NOWHERE or run.pace > 1):
            set_timer(run, state.jobs, state.timers, job, deadline(run, node, record, stage.timeout))
        latest.earlier, latest.before, latest.waited = record.earlier, record.before, record.waited
        latest.is_wanted = record.is_wanted
    due = working_time(node, run.now) + work * node.service.mean
    heap_push(state.slots, node.first_slot, node.busy, due, job)
    node.busy += 1


@inlined
def end_service(state: LoopState, stage: np.record, index: int) -> int:
    """The job whose service ends now."""
    run, node = state.run[0], entry(state.nodes, index)
    job = entry(state.slots, node.first_slot).job
    record, latest = entry(state.jobs, job), node.latest
    node.tally.served += 1
    change_present(node, -1, run.now)
    node.busy -= 1
    heap_pop(state.slots, node.first_slot, node.busy)
    if record.from_backlog and run.pace > 1:
        # The backlog has moved on by many services' time during this one. Take the wait as it is now.
        record.earlier, record.before, record.waited = latest.earlier, latest.before, latest.waited
        record.is_wanted = latest.is_wanted
    _respond(state, stage, index, job)
    return job


@inlined
def end_batch(state: LoopState, stage: np.record, index: int) -> int:
    """As `end_service`, at a node with unlimited servers, where a record may hold many jobs."""
    run, node, jobs = state.run[0], state.nodes[index], state.jobs
    job, per_job = state.slots[node.first_slot].job, int(1 + node.service_lag.rate)
    if jobs[job].copies > per_job:  # The rest stay at the top of the heap, and end next.
        jobs[job].copies -= per_job
        job = clone(run, jobs, state.tried, job)
        jobs[job].copies = per_job
    else:
        node.busy -= 1
        heap_pop(state.slots, node.first_slot, node.busy)
    record = jobs[job]
    share = record.copies / per_job
    node.tally.served += share
    change_present(node, -record.copies, run.now)
    _respond(state, stage, index, job)
    if share < 1 and not rounded(run, share):
        record.is_abandoned = True
    record.copies = 1
    if node.is_fluid and is_empty(node):
        node.tally.emptied += 1
        run.step_end = run.now
    return job


@inlined
def _respond(state: LoopState, stage: np.record, index: int, job: int) -> None:
    """The job's service is over, and its balancer hears so."""
    record = entry(state.jobs, job)
    record.waited += clock(state.run[0], entry(state.nodes, index).service_lag) - record.since
    if stage.score == TIME_PER_WEIGHT and not record.is_abandoned:
        remember_time(state, stage, record.link, record.waited)
    end_try(state, stage, index, job)


@inlined
def time_out(state: LoopState, job: int) -> None:
    """The node keeps the work, and a copy of the job goes back to the balancer."""
    run, record = state.run[0], state.jobs[job]
    node, stage = state.nodes[record.node], state.stages[record.stage]
    end_try(state, stage, record.node, job)
    count_failures(state, record.node, record.copies)
    lag = node.service_lag if record.in_service else node.queue_lag
    again, amount = job, float(record.copies)
    if record.is_doomed:
        record.is_doomed = False
    else:
        again, amount = clone(run, state.jobs, state.tried, job), amount / (1 + lag.rate)
        record.is_abandoned = True
    state.jobs[again].before += stage.timeout
    fail(run, state.jobs, again, stage.retries, TIMEOUT, amount)


@inlined
def go_down(state: LoopState, index: int) -> None:
    run, node, jobs = state.run[0], state.nodes[index], state.jobs
    node.stopped, node.stopped_at = not node.serves_when_down, run.now - node.paused
    while (node.drops_served and node.busy) or (node.drops_waiting and node.head != NOWHERE):
        if node.drops_served and node.busy:
            node.busy -= 1
            job = state.slots[node.first_slot + node.busy].job
            jobs[job].waited += clock(run, node.service_lag) - jobs[job].since
        else:
            job = dequeue(run, jobs, state.tried, node, NOWHERE, jobs[node.head].copies)
        record = jobs[job]
        node.tally.dropped += record.copies
        change_present(node, -record.copies, run.now)
        end_try(state, state.stages[node.stage], index, job)
        record.before += record.waited
        if record.is_abandoned:
            release(run, jobs, job)
        else:
            count_failures(state, index, record.copies)
            fail(run, jobs, job, state.stages[node.stage].retries, FAILURE, float(record.copies))


@inlined
def come_up(run: np.record, node: np.record) -> None:
    """Interrupted services resume where they stopped."""
    if node.stopped:
        node.stopped, node.paused = False, run.now - node.stopped_at
