"""The event loop: the next arrival, completion, failure or repair, whichever is soonest."""

from numpy.random import Generator

from solver.jit import entry_point, inlined
from solver.simulation.alias_tables import NOWHERE
from solver.simulation.compiled.nodes import admit, come_up, complete, go_down, release
from solver.simulation.compiled.router import choose_node, reroute
from solver.simulation.compiled.structures import bin_of, draw_duration, draw_lottery, schedule
from solver.simulation.model import Model
from solver.simulation.state import State


@entry_point
def advance(model: Model, state: State, random: Generator, until_work: int) -> bool:
    """Run until that much work has been done in all. False if the room for jobs ran out first."""
    return _run(model, state, random, until_work)


@inlined
def _run(model: Model, state: State, random: Generator, until_work: int) -> bool:
    totals = state.totals[0]
    if totals.work == 0:
        _book_first_events(model, state, random)
    while totals.work < until_work:
        completion, switch = state.completions[1], state.switches[1]
        now = totals.now = min(totals.next_arrival, completion.time, switch.time)
        if now == switch.time:
            _switch(model, state, switch.owner, now, random)
            continue
        if now == completion.time:
            job, onward = _finish_visit(model, state, completion.owner, now, random)
            if onward == NOWHERE:
                _leave(model, state, job, now)
                continue
        else:
            job = _new_job(state, now)
            if job == NOWHERE:
                return False
            totals.next_arrival = now + model.time_between_arrivals * random.standard_exponential()
            onward = draw_lottery(model.entrance[0], model.tickets, random)
        totals.work += 1
        index = choose_node(model, model.stages[onward], random)
        if index == NOWHERE:
            model.stages[onward].refused += 1
            release(state, job)
        else:
            admit(state, model.nodes[index], index, job, now, random)
    return True


@inlined
def _book_first_events(model: Model, state: State, random: Generator) -> None:
    state.totals[0].next_arrival = model.time_between_arrivals * random.standard_exponential()
    for index in range(len(model.causes)):
        cause = model.causes[index]
        time = 0.0 if cause.first_outage else cause.time_up * random.standard_exponential()
        schedule(state.switches, index, time)


@inlined
def _new_job(state: State, now: float) -> int:
    totals = state.totals[0]
    job = totals.free_job
    if job != NOWHERE:
        totals.free_job = state.jobs[job].behind
    elif totals.jobs_used < len(state.jobs):
        job = totals.jobs_used
        totals.jobs_used += 1
    else:
        return NOWHERE
    totals.entered += 1
    state.jobs[job].entered = now
    return job


@inlined
def _finish_visit(model: Model, state: State, index: int, now: float, random: Generator) -> tuple[int, int]:
    """The job that is done, and its next stage."""
    node = model.nodes[index]
    job = complete(state, node, index, now, random)
    if model.node_bins.size:
        state.node_counts[index, bin_of(model.node_bins, now - state.jobs[job].arrived)] += 1
    return job, draw_lottery(model.stages[node.stage].onward, model.tickets, random)


@inlined
def _leave(model: Model, state: State, job: int, now: float) -> None:
    response_time = now - state.jobs[job].entered
    state.totals[0].completed += 1
    state.totals[0].response_time += response_time
    if model.bins.size:
        state.counts[bin_of(model.bins, response_time)] += 1
    release(state, job)


@inlined
def _switch(model: Model, state: State, which: int, now: float, random: Generator) -> None:
    """An outage starts or ends. A node is down while any outage covers it."""
    cause = model.causes[which]
    cause.active = not cause.active
    if cause.active:
        wait = cause.first_outage if cause.first_outage else draw_duration(cause.repair, random)
        cause.first_outage = 0.0
        cause.failures += 1
        state.totals[0].work += cause.covers
    else:
        wait = cause.time_up * random.standard_exponential()
    schedule(state.switches, which, now + wait)
    for place in range(cause.first_covered, cause.first_covered + cause.covers):
        index = model.covered[place]
        node = model.nodes[index]
        node.outages += 1 if cause.active else -1
        if cause.active and node.outages == 1:
            reroute(model, node)
            go_down(state, node, index, now, random)
        elif node.outages == 0:
            reroute(model, node)
            come_up(state, node, index, now)
