"""What a node does when a job comes, a service ends, or an outage starts or ends."""

import numpy as np
from numpy.random import Generator

from solver.jit import inlined
from solver.simulation.compiled.structures import draw_duration, heap_pop, heap_push, schedule
from solver.simulation.state import State


@inlined
def release(state: State, job: int) -> None:
    state.jobs[job].behind = state.totals[0].free_job
    state.totals[0].free_job = job


@inlined
def _change_present(node: np.record, change: int, now: float) -> None:
    job_time = node.present * (now - node.changed_at)
    node.tally.job_time += job_time
    node.tally.job_time_squared += node.present * job_time
    node.changed_at = now
    node.present += change


@inlined
def _start_service(state: State, node: np.record, job: int, now: float, random: Generator) -> None:
    clock = node.stopped_at if node.stopped else now - node.paused
    heap_push(state.slots, node.first_slot, node.busy, clock + draw_duration(node.service, random), job)
    node.busy += 1


@inlined
def _take_waiting(state: State, node: np.record) -> int:
    job = node.head
    node.head = state.jobs[job].behind
    return job


@inlined
def _book_completion(state: State, node: np.record, index: int) -> None:
    working = node.busy > 0 and not node.stopped
    schedule(state.completions, index, state.slots[node.first_slot].due + node.paused if working else np.inf)


@inlined
def admit(state: State, node: np.record, index: int, job: int, now: float, random: Generator) -> None:
    node.tally.arrived += 1
    if node.present == node.limit:
        node.tally.overflowed += 1
        release(state, job)
        return
    state.jobs[job].arrived = now
    if node.busy < node.servers:
        _start_service(state, node, job, now, random)
        if state.slots[node.first_slot].job == job:
            _book_completion(state, node, index)
    else:
        if node.present == node.busy:
            node.head = job
        else:
            state.jobs[node.tail].behind = job
        node.tail = job
    _change_present(node, 1, now)


@inlined
def complete(state: State, node: np.record, index: int, now: float, random: Generator) -> int:
    """The job whose service ends now."""
    job = state.slots[node.first_slot].job
    node.tally.completed += 1
    node.tally.response_time += now - state.jobs[job].arrived
    _change_present(node, -1, now)
    node.busy -= 1
    heap_pop(state.slots, node.first_slot, node.busy)
    if node.present > node.busy:
        _start_service(state, node, _take_waiting(state, node), now, random)
    _book_completion(state, node, index)
    return job


@inlined
def go_down(state: State, node: np.record, index: int, now: float, random: Generator) -> None:
    node.stopped, node.stopped_at = not node.serves_when_down, now - node.paused
    dropped = 0
    if node.drops_waiting:
        dropped += node.present - node.busy
        for _ in range(dropped):
            release(state, _take_waiting(state, node))
    if node.drops_served:
        dropped += node.busy
        for slot in range(node.first_slot, node.first_slot + node.busy):
            release(state, state.slots[slot].job)
        node.busy = 0
    node.tally.dropped += dropped
    _change_present(node, -dropped, now)
    while node.busy < min(node.present, node.servers):
        _start_service(state, node, _take_waiting(state, node), now, random)
    _book_completion(state, node, index)


@inlined
def come_up(state: State, node: np.record, index: int, now: float) -> None:
    """Interrupted services resume where they stopped."""
    if node.stopped:
        node.stopped, node.paused = False, now - node.stopped_at
        _book_completion(state, node, index)
