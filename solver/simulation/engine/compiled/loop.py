"""The event loop: the next arrival, completion, timeout, failure, detection or repair, whichever is first."""

import numpy as np

from solver.jit import entry_point, inlined
from solver.simulation.engine.compiled.draws import STRIDE, exponential, scaled_time, uniform
from solver.simulation.engine.compiled.health import update_observed_health
from solver.simulation.engine.compiled.jobs import deadline
from solver.simulation.engine.compiled.layout import (
    BATCH,
    FREE_SERVER,
    NEEDS_ROOM,
    NEEDS_SLOTS,
    NOWHERE,
    PAUSED,
    STEP_ENDED,
    LoopState,
)
from solver.simulation.engine.compiled.nodes import (
    change_present,
    come_up,
    end_batch,
    end_service,
    go_down,
    pass_skipped,
    queue_served_by,
    skipped_with,
    start_services,
    time_out,
    wake,
)
from solver.simulation.engine.compiled.shortcut import take_shortcut
from solver.simulation.engine.compiled.structures import place_timer, schedule
from solver.simulation.engine.compiled.tallies import count_binned
from solver.simulation.engine.compiled.traffic import (
    admit,
    arrive,
    book_arrival,
    dispatch,
    move_on,
    next_pending,
    next_waiting,
)


@entry_point
def advance(state: LoopState, until_work: int) -> int:
    """Run until the step ends, that much work has been done in all, or an array must grow. Says which."""
    outcome = _run(state, until_work)
    count_binned(state)
    return outcome


@inlined
def _run(state: LoopState, until_work: int) -> int:
    run = state.run[0]
    if run.is_new_pace:
        _follow_new_pace(state)
    run.drawn, is_ordinary = BATCH, True
    while run.work < until_work:
        if run.jobs_held + run.headroom > len(state.jobs):
            return NEEDS_ROOM
        if run.needs_slots:
            run.needs_slots = False
            return NEEDS_SLOTS
        if run.is_new_rate:
            run.is_new_rate = False
            book_arrival(run, state.periods)
        job, index, queue, switch, gap = NOWHERE, NOWHERE, NOWHERE, NOWHERE, 1.0
        is_ordered = run.orders > 0
        if is_ordered:
            run.orders -= 1
            switch = state.orders[run.orders]
        elif run.awake != NOWHERE:
            index = run.awake
            run.awake, state.nodes[index].is_awake = state.nodes[index].next_awake, False
            if not state.nodes[index].servers:
                queue = index
                job, index = next_waiting(state, queue)
        elif run.pending != NOWHERE:
            job = next_pending(run, state.jobs, state.tried)
        elif run.has_shortcut and not run.has_fluid and is_ordinary:
            job, index, gap = take_shortcut(state, until_work)
            is_ordinary = job != NOWHERE or index != NOWHERE or run.awake != NOWHERE
        else:
            is_ordinary = True
            completion, outage = state.completions[1], state.switches[1]
            expiry = state.timers[0].due if run.timers else np.inf
            now = run.now = min(
                min(run.next_arrival, completion.time), min(outage.time, expiry, run.step_end)
            )
            if now == run.step_end:
                for node in state.nodes:
                    change_present(node, 0, now)
                return STEP_ENDED
            if now == completion.time:
                index = completion.owner
                stage = state.stages[state.nodes[index].stage]
                if state.nodes[index].is_unlimited:
                    served = end_batch(state, stage, index)
                else:
                    served = end_service(state, stage, index)
                move_on(state, stage, index, served)
            elif now == outage.time:
                switch = outage.owner
            elif now == expiry:
                time_out(state, state.timers[0].job)
            else:
                job, gap, run.is_new_rate = arrive(state), run.gap, True
        if switch != NOWHERE:
            _switch(state, switch, is_ordered)
        if job != NOWHERE and index == NOWHERE:
            index, gap = dispatch(state, job, gap)
        if index != NOWHERE:
            if job != NOWHERE:
                state.jobs[job].from_backlog = queue != NOWHERE and state.nodes[queue].is_fluid
                admit(state, index, job, gap)
            work = start_services(state, index)
            if run.pace > 1 and work and not state.nodes[index].service_lag.rate:
                source = queue_served_by(state, index)
                if state.nodes[source].is_fluid:
                    pass_skipped(state, source, skipped_with(run, work))
    return PAUSED


@inlined
def _follow_new_pace(state: LoopState) -> None:
    """A new pace moves the deadlines and the completions of the jobs that keep real time."""
    run = state.run[0]
    run.is_new_pace = False
    for index in range(len(state.nodes)):
        if state.nodes[index].is_unlimited:
            wake(run, state.nodes, index)
    for place in range(run.timers):
        job = state.timers[place].job
        record = state.jobs[job]
        due = deadline(run, state.nodes[record.node], record, state.stages[record.stage].timeout)
        place_timer(state.timers, place + 1, state.jobs, place, due, job)


@inlined
def _switch(state: LoopState, which: int, is_ordered: bool) -> None:
    """An outage or a slow spell starts or ends, or an outage is detected.

    A node is down while any outage covers it.
    """
    run, causes = state.run[0], len(state.causes)
    count, change, is_slow, due = 1, 0, False, np.inf
    if which < causes:
        cause = state.causes[which]
        cause.active = not cause.active
        count, change, is_slow = cause.covers, 2 * cause.active - 1, cause.is_slow
        cause.failures += cause.active
        run.work += cause.active * count
        cause.stream += STRIDE
        if not cause.active:
            wait = cause.time_up * exponential(cause.stream)
        else:
            wait = cause.first_outage or cause.repair.mean * scaled_time(
                cause.repair, state.numbers, cause.stream
            )
        cause.first_outage, due = 0.0, np.inf if is_slow else run.now + wait
    if change or state.stages[state.nodes[which - causes].stage].detection_delay:
        schedule(state.switches, which, due)
    if change and state.causes[which].speed:
        index = state.indices[state.causes[which].first_covered]
        state.nodes[index].clock.spell_speed = state.causes[which].speed if change > 0 else 1.0
        wake(run, state.nodes, index)
        return
    for place in range(count):
        index = state.indices[state.causes[which].first_covered + place] if change else which - causes
        node = state.nodes[index]
        stage = state.stages[node.stage]
        node.outages += change
        if change and node.outages == (change > 0):
            if stage.ejection.failures:
                node.failures = 0
                node.ejected_until = 0.0 if is_slow or node.ejected_until == np.inf else node.ejected_until
            elif stage.detection_delay:
                phase = uniform(state.causes[which].stream ^ np.uint64(node.key)) - 0.5
                delay = node.detection_delay + phase * stage.check_interval
                seen_at = run.now + delay if node.outages and not is_slow else np.inf
                schedule(state.switches, causes + index, seen_at)
            if node.outages:
                go_down(state, index)
            else:
                come_up(run, node)
            wake(run, state.nodes, index)
        is_down = node.outages > 0 and (node.seen_down or not change or not stage.detection_delay)
        if stage.ejection.failures:
            # Skipping would distort the few tries that follow in a slow outage, so they are left out.
            node.ejected_until = np.inf if is_ordered and is_down and not change else node.ejected_until
            is_down = run.now < node.ejected_until
            schedule(state.switches, causes + index, node.ejected_until if is_down else np.inf)
        if is_down != node.seen_down or stage.tier == NOWHERE:
            update_observed_health(state, stage, index, is_down)
            for balancer in range(stage.balancers if stage.score == FREE_SERVER else 0):
                wake(run, state.nodes, stage.first_queue + balancer)
