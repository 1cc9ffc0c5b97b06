"""A job's way through the system: arriving, being sent to a node, and moving on."""

import numpy as np

from solver.jit import inlined
from solver.simulation.compiled.balancers import choose, count_jobs, first_rank, has_tried, score_of
from solver.simulation.compiled.draws import STRIDE, draw_stage, exponential, scramble, uniform
from solver.simulation.compiled.health import count_failures
from solver.simulation.compiled.jobs import allocate, clone, deadline, fail, lose, release, send, set_timer
from solver.simulation.compiled.layout import (
    FREE_SERVER,
    LOOK_AHEAD,
    NO_ELIGIBLE_NODE,
    NOWHERE,
    QUEUE_LIMIT,
    UNDETECTED_OUTAGE,
    UNLIMITED,
    State,
)
from solver.simulation.compiled.nodes import change_present, dequeue, enqueue, wake
from solver.simulation.compiled.structures import bin_of

# A backlog that is retried all at once is sent in batches of this fraction of what is left of it.
_BATCHES = 256


@inlined
def book_arrival(run: np.record, periods: np.ndarray) -> None:
    """A Poisson process of rate 1, with its time changed to follow the profile (Cinlar, 1975)."""
    run.arrivals += STRIDE
    run.gap = exponential(run.arrivals)
    if run.steady_rate >= 0:
        run.next_arrival = run.now + run.gap / run.steady_rate
        return
    run.expected += run.gap
    if run.expected >= periods[run.period + 1].expected:
        first, end = periods[run.first_period], periods[run.last_period + 1]
        cycles = np.floor((run.expected - first.expected) / (end.expected - first.expected))
        run.expected = max(run.expected - cycles * (end.expected - first.expected), first.expected)
        run.cycle_start += cycles * (end.start - first.start)
        run.period, span = run.first_period, run.last_period + 1 - run.first_period
        while span > 1:
            half = span >> 1
            run.period += half * (periods[run.period + half].expected <= run.expected)
            span -= half
    period = periods[run.period]
    within = (run.expected - period.expected) / period.rate if period.rate else 0.0
    run.next_arrival = max(run.cycle_start + period.start + within, run.now)


@inlined
def new_job(state: State) -> int:
    run = state.run[0]
    job = allocate(run, state.jobs)
    record = state.jobs[job]
    run.arrivals += STRIDE
    record.stream = scramble(run.arrivals)
    record.stage = draw_stage(state.numbers, state.indices, 0, run.entrances, record.stream)
    record.earlier = record.before = 0.0
    record.copies, record.tries, record.timer = 1, 0, NOWHERE
    record.is_wanted = run.wants_jobs
    record.is_abandoned = False
    run.tally.entered += 1
    return job


@inlined
def next_pending(run: np.record, jobs: np.ndarray, tried: np.ndarray) -> int:
    job = run.pending
    batch = 1 + jobs[job].copies // _BATCHES
    if jobs[job].copies == batch:
        run.pending = jobs[job].behind
        return job
    jobs[job].copies -= batch
    job = clone(run, jobs, tried, job)
    jobs[job].copies = batch
    return job


@inlined
def dispatch(state: State, job: int, gap: float) -> tuple[int, float]:
    """The job's node, or NOWHERE if it is lost or waits at the balancer; and `gap` as that node sees it."""
    run, record = state.run[0], state.jobs[job]
    stage = state.stages[record.stage]
    run.work += 1
    if not record.tries:
        stage.tally.offered += 1
        record.loss_cause = NO_ELIGIBLE_NODE
    record.stream += STRIDE
    stream = scramble(record.stream)
    balancer = int(uniform(stream) * stage.balancers) if stage.balancers > 1 else 0
    at = choose(state, stage, balancer, job, stream + STRIDE)
    if at == NOWHERE:
        lose(run, state.jobs, job, float(record.copies))
        return NOWHERE, gap
    if at == stage.nodes:
        index = stage.first_queue + balancer
        state.nodes[index].tally.arrived += record.copies
        enqueue(run, state.jobs, state.nodes[index], index, job, gap)
        return NOWHERE, gap
    record.link = stage.first_link + balancer * stage.nodes + at
    if not (stage.counts_jobs or record.tries):
        node = state.nodes[stage.first_node + at]
        stage.offered_clock += gap / state.trees[stage.tree + 1]
        gap, node.offered_mark = node.weight * (stage.offered_clock - node.offered_mark), stage.offered_clock
    return stage.first_node + at, gap


@inlined
def next_waiting(state: State, queue: int) -> tuple[int, int]:
    """A job from a balancer's queue, and the node with a free server for it; or NOWHERE twice."""
    run, jobs, waiting = state.run[0], state.jobs, state.nodes[queue]
    stage = state.stages[waiting.stage]
    balancer = queue - stage.first_queue
    best, first_link = state.ranks[first_rank(stage, balancer) + 1], stage.first_link + balancer * stage.nodes
    ahead, job, at = NOWHERE, waiting.head, NOWHERE
    for _ in range(LOOK_AHEAD):
        if job == NOWHERE or best.score == UNLIMITED:
            break
        tries, lowest = jobs[job].tries, UNLIMITED
        at = NOWHERE if tries else best.owner
        for other in range(stage.nodes if tries else 0):
            index = stage.first_node + other
            score = score_of(FREE_SERVER, state.links[first_link + other], state.nodes[index].weight)
            if score < lowest and not has_tried(state.tried, job, tries, index):
                at, lowest = other, score
        if at != NOWHERE:
            break
        ahead, job = job, jobs[job].behind
    if at == NOWHERE:
        return NOWHERE, NOWHERE
    job = dequeue(run, jobs, state.tried, waiting, ahead, 1)
    jobs[job].before += jobs[job].waited
    jobs[job].link = first_link + at
    change_present(waiting, -1, run.now)
    waiting.tally.served += 1
    waiting.tally.emptied += waiting.head == NOWHERE
    wake(run, state.nodes, queue)
    return job, stage.first_node + at


@inlined
def admit(state: State, index: int, job: int, gap: float) -> None:
    run, node, jobs, record = state.run[0], state.nodes[index], state.jobs, state.jobs[job]
    stage = state.stages[node.stage]
    room = 1 if stage.score == FREE_SERVER else node.limit - node.present
    if record.copies > room > 0:
        rest = clone(run, jobs, state.tried, job)
        jobs[rest].copies, record.copies = record.copies - room, room
        send(run, jobs, rest)
    if record.tries < stage.retries:
        state.tried[job, record.tries] = index
    record.tries += 1
    node.tally.arrived += record.copies
    is_dead = node.outages > 0 and not node.accepts_when_down
    count_failures(state, index, record.copies * is_dead)
    if is_dead or node.present >= node.limit:
        node.tally.overflowed += record.copies
        node.has_filled |= not is_dead
        if is_dead and stage.counts_jobs:  # The try takes no time, but it uses the node's turn among ties.
            count_jobs(state.links, state.ranks, stage, node, index, record.link, 0)
        # A refusal counts as one mean gap, so the next job admitted makes up the difference.
        node.gap_owed += node.is_fluid * (gap - 1)
        fail(
            run, jobs, job, stage.retries, UNDETECTED_OUTAGE if is_dead else QUEUE_LIMIT, float(record.copies)
        )
        return
    enqueue(run, jobs, node, index, job, gap)
    if stage.counts_jobs:
        count_jobs(state.links, state.ranks, stage, node, index, record.link, record.copies)
    if stage.timeout < np.inf:
        set_timer(run, jobs, state.timers, job, deadline(run, node, record, stage.timeout))


@inlined
def move_on(state: State, index: int, job: int) -> None:
    """The job has been served: count its visit, and send it to its next stage or out of the system."""
    run, node, record = state.run[0], state.nodes[index], state.jobs[job]
    stage = state.stages[node.stage]
    onward = NOWHERE
    if not record.is_abandoned:
        visit = record.before + record.waited
        node.tally.completed += 1
        node.tally.response_time += record.waited
        stage.tally.completed += 1
        stage.tally.response_time += visit
        if run.node_bins.size:
            first = run.bins.size + index * run.node_bins.size
            state.counts[first + bin_of(run.node_bins, record.waited)] += run.weight
        record.earlier += visit
        record.stream += STRIDE
        onward = draw_stage(state.numbers, state.indices, stage.first_onward, stage.onward, record.stream)
        if onward == NOWHERE and record.is_wanted:
            run.tally.completed += 1
            run.tally.response_time += record.earlier
            if run.bins.size:
                state.counts[bin_of(run.bins, record.earlier)] += run.weight
    if onward == NOWHERE:
        release(run, state.jobs, job)
    else:
        record.stage, record.tries, record.before = onward, 0, 0.0
        send(run, state.jobs, job)
