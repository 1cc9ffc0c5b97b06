"""A job's way through the system: arriving, being sent to a node, and moving on."""

import numpy as np

from solver.jit import inlined
from solver.simulation.engine.compiled.balancers import choose, count_jobs, first_free, has_tried, score_of
from solver.simulation.engine.compiled.draws import STRIDE, draw_stage, exponential, scramble, uniform
from solver.simulation.engine.compiled.health import count_failures
from solver.simulation.engine.compiled.jobs import (
    allocate,
    clone,
    deadline,
    fail,
    lose,
    release,
    send,
    set_timer,
)
from solver.simulation.engine.compiled.layout import (
    BATCH,
    FREE_SERVER,
    LOOK_AHEAD,
    NO_ELIGIBLE_NODE,
    NOWHERE,
    QUEUE_LIMIT,
    QUOTA,
    UNDETECTED_OUTAGE,
    UNLIMITED,
    LoopState,
)
from solver.simulation.engine.compiled.machine import entry
from solver.simulation.engine.compiled.nodes import change_present, dequeue, enqueue, wake
from solver.simulation.engine.compiled.response_times import note_choice
from solver.simulation.engine.compiled.speeds import whole_tokens
from solver.simulation.engine.compiled.tallies import count_departure, count_visit

# A backlog that is retried all at once is sent in batches of this fraction of what is left of it.
_BATCHES = 256


@inlined
def book_arrival(run: np.record, periods: np.ndarray) -> None:
    run.arrivals += STRIDE
    book_after(run, periods, exponential(run.arrivals))


@inlined
def book_after(run: np.record, periods: np.ndarray, gap: float) -> None:
    """A Poisson process of rate 1, with its time changed to follow the profile (Cinlar, 1975)."""
    run.gap = gap
    if run.steady_gap:
        run.next_arrival = run.now + gap * run.steady_gap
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
def arrive(state: LoopState) -> int:
    run = state.run[0]
    run.arrivals += STRIDE
    run.drawn = BATCH
    stream = scramble(run.arrivals)
    return new_job(
        run, state.jobs, stream, draw_stage(state.numbers, state.indices, 0, run.entrances, stream)
    )


@inlined
def new_job(run: np.record, jobs: np.ndarray, stream: np.uint64, stage: int) -> int:
    job = allocate(run, jobs)
    record = entry(jobs, job)
    record.stream, record.stage = stream, stage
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
def dispatch(state: LoopState, job: int, gap: float) -> tuple[int, float]:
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
    return send_to(state, stage, balancer, at, job, gap)


@inlined
def send_to(
    state: LoopState, stage: np.record, balancer: int, at: int, job: int, gap: float
) -> tuple[int, float]:
    """As `dispatch`, once the rule has chosen position `at`."""
    record = entry(state.jobs, job)
    if at == stage.nodes:
        index = stage.first_queue + balancer
        state.nodes[index].tally.arrived += record.copies
        enqueue(state.run[0], state.jobs, state.nodes[index], index, job, gap)
        return NOWHERE, gap
    record.link = stage.first_link + balancer * stage.nodes + at
    if stage.ages_times:
        note_choice(stage, entry(state.links, record.link), state.run[0].now)
    if not (stage.counts_jobs or record.tries):
        node = entry(state.nodes, stage.first_node + at)
        stage.offered_clock += gap / entry(state.trees, stage.tree + 1)
        gap, node.offered_mark = node.weight * (stage.offered_clock - node.offered_mark), stage.offered_clock
    return stage.first_node + at, gap


@inlined
def next_waiting(state: LoopState, queue: int) -> tuple[int, int]:
    """A job from a balancer's queue, and the node with a free server for it; or NOWHERE twice."""
    run, jobs, waiting = state.run[0], state.jobs, state.nodes[queue]
    stage = state.stages[waiting.stage]
    balancer = queue - stage.first_queue
    best = first_free(state.links, state.ranks, stage, balancer)
    first_link = stage.first_link + balancer * stage.nodes
    ahead, job, at = NOWHERE, waiting.head, NOWHERE
    for _ in range(LOOK_AHEAD):
        if job == NOWHERE or best == stage.nodes:
            break
        tries, lowest = jobs[job].tries, UNLIMITED
        at = NOWHERE if tries and not stage.goes_back else best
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
    job = leave_balancer(state, waiting, ahead, first_link + at)
    if waiting.head != NOWHERE:
        wake(run, state.nodes, queue)
    return job, stage.first_node + at


@inlined
def leave_balancer(state: LoopState, waiting: np.record, ahead: int, link: int) -> int:
    """Takes the job behind `ahead` from a balancer's queue, to send it over `link`."""
    run = state.run[0]
    job = dequeue(run, state.jobs, state.tried, waiting, ahead, 1)
    record = entry(state.jobs, job)
    record.before += record.waited
    record.link = link
    change_present(waiting, -1, run.now)
    waiting.tally.served += 1
    waiting.tally.emptied += waiting.head == NOWHERE
    return job


@inlined
def admit(state: LoopState, index: int, job: int, gap: float) -> None:
    run, node, jobs, record = state.run[0], state.nodes[index], state.jobs, state.jobs[job]
    stage = state.stages[node.stage]
    tokens = whole_tokens(node.bucket, run.now) if node.bucket.rate else UNLIMITED
    room = min(1 if stage.score == FREE_SERVER else node.limit - node.present, tokens)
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
    if is_dead or not tokens or node.present >= node.limit:
        cause = UNDETECTED_OUTAGE if is_dead else QUEUE_LIMIT if tokens else QUOTA
        node.tally.overflowed += record.copies
        node.tally.over_quota += record.copies * (cause == QUOTA)
        node.has_filled |= cause == QUEUE_LIMIT
        # The try takes no time, but it uses the node's turn among ties.
        if stage.counts_jobs and (cause != QUEUE_LIMIT or stage.ages_times):
            count_jobs(state.links, state.ranks, stage, node, index, record.link, 0)
        # A refusal counts as one mean gap, so the next job admitted makes up the difference.
        node.gap_owed += node.is_fluid * (gap - 1)
        fail(run, jobs, job, stage.retries, cause, float(record.copies))
        return
    node.bucket.tokens -= record.copies
    awaited = job
    if node.is_swamped:
        # The work joins a backlog that keeps real time, while the balancer waits in simulated time.
        awaited, record.is_abandoned = clone(run, jobs, state.tried, job), True
        jobs[awaited].is_doomed, jobs[awaited].node, jobs[awaited].since = True, index, run.now
    enqueue(run, jobs, node, index, job, gap)
    if stage.counts_jobs:
        count_jobs(state.links, state.ranks, stage, node, index, record.link, jobs[awaited].copies)
    if stage.timeout < np.inf:
        set_timer(run, jobs, state.timers, awaited, deadline(run, node, jobs[awaited], stage.timeout))


@inlined
def move_on(state: LoopState, stage: np.record, index: int, job: int) -> None:
    """The job has been served: count its visit, and send it to its next stage or out of the system."""
    run, record = state.run[0], entry(state.jobs, job)
    onward = NOWHERE
    if not record.is_abandoned:
        count_visit(state, stage, index, record)
        record.stream += STRIDE
        onward = draw_stage(state.numbers, state.indices, stage.first_onward, stage.onward, record.stream)
        if onward == NOWHERE:
            count_departure(state, record)
    if onward == NOWHERE:
        release(run, state.jobs, job)
    else:
        record.stage, record.tries, record.before = onward, 0, 0.0
        send(run, state.jobs, job)
