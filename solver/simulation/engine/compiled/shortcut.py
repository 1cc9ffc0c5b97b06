"""A pool's ordinary arrivals and completions, at about twice the speed of the loop's general steps.

The result is the same, bit for bit. The shortcut leaves out what cannot happen to a job that comes from
outside to a node that is up and has no quota, while no queue is fluid, and hands anything else back to the
loop. It also draws random numbers in batches: the processor guesses wrongly at about two branches a job, and
each time must wait for whatever the next branch depends on.
"""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.balancers import apply_rule, count_jobs, draw_nodes
from solver.simulation.engine.compiled.draws import (
    STRIDE,
    hazard_of,
    scaled_time,
    scaled_time_at,
    scramble,
    uniform,
)
from solver.simulation.engine.compiled.jobs import clock, deadline, release, set_timer
from solver.simulation.engine.compiled.layout import BATCH, NOWHERE, UNLIMITED, LoopState
from solver.simulation.engine.compiled.machine import entry, pick
from solver.simulation.engine.compiled.nodes import begin_service, change_present, end_service, is_empty
from solver.simulation.engine.compiled.speeds import next_completion
from solver.simulation.engine.compiled.structures import schedule
from solver.simulation.engine.compiled.tallies import count_departure, count_visit
from solver.simulation.engine.compiled.traffic import book_after, leave_balancer, new_job, send_to

# A change of weights wastes the nodes drawn ahead, so they are drawn a few at a time.
_PLACED_AT_ONCE = 8


@inlined
def take_shortcut(state: LoopState, until_work: int) -> tuple[int, int, float]:
    """Returns what is left to do: a job to admit to a node, with its gap; a node to start; or neither."""
    run, stage, batch = state.run[0], state.stages[0], state.batch[0]
    horizon = min(state.switches[1].time, run.step_end) if stage.candidates else -np.inf
    until_work = min(until_work, run.work + len(state.jobs) - run.headroom - run.jobs_held + 1)
    while run.work < until_work and run.awake == NOWHERE:
        completion = state.completions[1]
        now = min(completion.time, run.next_arrival)
        if now >= horizon or (run.timers and now >= state.timers[0].due):
            break
        if completion.time == now:
            index = completion.owner
            node = entry(state.nodes, index)
            record = entry(state.jobs, entry(state.slots, node.first_slot).job)
            if node.outages or record.is_abandoned or record.from_backlog or record.copies > 1:
                break
            run.now = now
            job = end_service(state, stage, index)
            count_visit(state, stage, index, record)
            count_departure(state, record)
            release(run, state.jobs, job)
            job = node.head
            if run.awake != NOWHERE and job == NOWHERE:
                _hand_over(state, stage, index, record.link)
            elif job != NOWHERE:
                record = entry(state.jobs, job)
                if not record.work:
                    return NOWHERE, index, 1.0
                node.head, record.waited = record.behind, clock(run, node.queue_lag) - record.since
                begin_service(state, stage, node, job, record.work)
        else:
            run.now = now
            job, index, gap, drawn = _arrive(state, stage)
            if index == NOWHERE:
                continue
            node, record = entry(state.nodes, index), entry(state.jobs, job)
            if node.outages or node.present >= node.limit or node.busy == node.slot_limit:
                return job, index, gap
            work = scaled_time_at(node.service, state.numbers, batch.chance[drawn], batch.hazard[drawn])
            _admit(state, stage, index, job, work)
            if node.busy == node.servers:
                entry(state.jobs, pick(node.head == NOWHERE, job, node.tail)).behind = job
                record.behind, node.head, node.tail = NOWHERE, pick(node.head == NOWHERE, job, node.head), job
                continue
            begin_service(state, stage, node, job, record.work)
        node.tally.emptied += is_empty(node)
        schedule(state.completions, index, next_completion(state.slots, state.numbers, node, now))
    return NOWHERE, NOWHERE, 1.0


@inlined
def _arrive(state: LoopState, stage: np.record) -> tuple[int, int, float, np.uint64]:
    """A new job, its node and gap as from `traffic.dispatch`, and its place in the batch."""
    run, batch = state.run[0], state.batch[0]
    if run.drawn >= run.placed:
        _draw_ahead(state, stage)
    drawn, gap = np.uint64(run.drawn), run.gap
    run.drawn += 1
    run.arrivals += STRIDE + STRIDE
    book_after(run, state.periods, batch.gap[drawn])
    job = new_job(run, state.jobs, batch.stream[drawn], 0)
    run.work += 1
    stage.tally.offered += 1
    balancer = int(uniform(batch.choice[drawn]) * stage.balancers) if stage.balancers > 1 else 0
    first, second, stream = batch.first[drawn], batch.second[drawn], batch.choice[drawn] + STRIDE
    at = apply_rule(state, stage, balancer, stage.candidates, first, second, stream)
    index, gap = send_to(state, stage, balancer, at, job, gap)
    return job, index, gap, drawn


@inlined
def _hand_over(state: LoopState, stage: np.record, index: int, link: int) -> None:
    """Under first_free, a job that waits with no node tried shows that no other node is free."""
    run, node = state.run[0], entry(state.nodes, index)
    waiting = entry(state.nodes, run.awake)
    is_free = entry(state.links, link).score != UNLIMITED and node.present < node.limit
    if is_free and not entry(state.jobs, waiting.head).tries:
        run.awake, waiting.is_awake = NOWHERE, False
        job = leave_balancer(state, waiting, NOWHERE, link)
        work = scaled_time(node.service, state.numbers, entry(state.jobs, job).stream + STRIDE)
        node.tally.emptied += is_empty(node)
        _admit(state, stage, index, job, work)
        begin_service(state, stage, node, job, work)


@inlined
def _admit(state: LoopState, stage: np.record, index: int, job: int, work: float) -> None:
    run, node, record = state.run[0], entry(state.nodes, index), entry(state.jobs, job)
    if stage.retries:
        state.tried[job, 0] = index
    record.tries, record.node, record.waited, record.since = 1, index, 0.0, clock(run, node.queue_lag)
    record.in_service = record.from_backlog = False
    record.work = work
    node.tally.arrived += 1
    change_present(node, 1, run.now)
    if stage.counts_jobs:
        count_jobs(state.links, state.ranks, stage, node, index, record.link, 1)
    if stage.timeout < np.inf:
        set_timer(run, state.jobs, state.timers, job, deadline(run, node, record, stage.timeout))


@inlined
def _draw_ahead(state: LoopState, stage: np.record) -> None:
    """What the general steps would draw for the next jobs."""
    run, batch = state.run[0], state.batch[0]
    if run.drawn == BATCH:
        arrivals, run.drawn = run.arrivals, 0
        for place in range(BATCH):
            stream = scramble(arrivals + STRIDE) + STRIDE
            arrivals += STRIDE + STRIDE
            batch.stream[place], batch.choice[place] = stream, scramble(stream)
            batch.chance[place], batch.gap[place] = uniform(stream + STRIDE), hazard_of(uniform(arrivals))
            batch.hazard[place] = hazard_of(batch.chance[place])
    run.placed = min(run.drawn + _PLACED_AT_ONCE, BATCH)
    for place in range(run.drawn, run.placed):
        at = np.uint64(place)
        batch.first[at], batch.second[at] = draw_nodes(
            state, stage, stage.candidates, batch.choice[at] + STRIDE
        )
