"""Single queues as truncated Markov chains, written from their rules and sharing no code with the solvers.

Each model gives `moves(state)`, which yields (rate, next state); `entries(state)`, the same for the state in
which an arriving job starts; and `job_moves`, where "done" and "lost" end the job.
"""

import numpy as np
from scipy import sparse
from scipy.sparse.linalg import expm_multiply, spsolve

ENDS = ("done", "lost")


def explore(starts, moves):
    """The reachable states, their generator, and each one's rate of moving to "done"."""
    states = list(dict.fromkeys(starts))
    index = {state: number for number, state in enumerate(states)}
    entries, done = [], []
    for row, state in enumerate(states):
        done.append(0.0)
        for rate, target in moves(state):
            if not rate:
                continue
            entries.append((-rate, row, row))
            done[-1] += rate * (target == "done")
            if target not in ENDS:
                if target not in index:
                    index[target] = len(states)
                    states.append(target)
                entries.append((rate, row, index[target]))
    rates, rows, columns = zip(*entries, strict=True)
    return states, sparse.csc_array((rates, (rows, columns)), shape=(len(states),) * 2), np.array(done)


def long_run(model):
    states, generator, _ = explore([model.start], model.moves)
    weights = np.append(1.0, spsolve(generator[1:, 1:].T, -generator[[0], 1:].toarray()[0]))
    return dict(zip(states, weights / weights.sum(), strict=True))


class Completions:
    def __init__(self, model, distribution):
        joining = {}
        for state, probability in distribution.items():
            for rate, start in model.entries(state):
                joining[start] = joining.get(start, 0.0) + probability * rate
        states, self.generator, done = explore(joining, model.job_moves)
        self.joining = np.array([joining.get(state, 0.0) for state in states])
        self.chance = spsolve(self.generator, -done)
        self.throughput = self.joining @ self.chance
        self.mean = self.joining @ spsolve(self.generator, -self.chance) / self.throughput

    def percent_by(self, time):
        return 100 * (1 - self.joining @ expm_multiply(self.generator * time, self.chance) / self.throughput)


class Modulated:
    """A state is (name, jobs), and a job's is (name, jobs ahead)."""

    def __init__(self, queue, most):
        self.states, self.transitions = {state.name: state for state in queue.states}, queue.transitions
        self.start, self.most = (queue.states[0].name, 0), most

    def moves(self, state):
        name, jobs = state
        yield self.states[name].arrival_rate, (name, min(jobs + 1, self.most))
        yield self.states[name].service_rate, (name, max(jobs - 1, 0))
        left = {"keep": jobs, "lose_current": max(jobs - 1, 0), "flush": 0, "flush_waiting": min(jobs, 1)}
        for each in self.transitions:
            yield each.rate * (each.source == name), (each.target, left[each.effect])

    def entries(self, state):
        yield self.states[state[0]].arrival_rate, state

    def job_moves(self, state):
        name, ahead = state
        yield self.states[name].service_rate, (name, ahead - 1) if ahead else "done"
        for each in self.transitions:
            fatal = each.effect in ("flush", "flush_waiting" if ahead else "lose_current")
            target = (each.target, ahead - (each.effect == "lose_current"))
            yield each.rate * (each.source == name), "lost" if fatal else target


class Priority:
    """A state is (repair steps left, high jobs, low jobs). A job's counts those it waits for, and itself."""

    def __init__(self, queue, most, tagged):
        self.queue, self.most, self.tagged, self.start = queue, most, tagged, (0, 0, 0)

    def batches(self, steps):
        stream = self.queue.arrivals_down if steps else self.queue.arrivals_up
        return [(stream.rate * batch.probability, *batch.jobs) for batch in stream.batches]

    def server_moves(self, steps, high, low):
        if steps:
            yield self.queue.repair.steps / self.queue.repair.mean, (steps - 1, high, low)
        elif high:
            yield self.queue.service_rates[0], (0, high - 1, low)
        elif low:
            yield self.queue.service_rates[1], (0, 0, low - 1)

    def moves(self, state):
        steps, high, low = state
        yield from self.server_moves(*state)
        if not steps and self.queue.failure_rate:
            yield self.queue.failure_rate, (self.queue.repair.steps, 0, 0)
        for rate, more_high, more_low in self.batches(steps):
            yield rate, (steps, min(high + more_high, self.most), min(low + more_low, self.most))

    def entries(self, state):
        steps, high, low = state
        for rate, *more in self.batches(steps):
            for place in range(1, more[self.tagged] + 1):
                yield rate, (steps, high + more[0], low + place) if self.tagged else (steps, high + place, 0)

    def job_moves(self, state):
        steps, high, low = state
        for rate, target in self.server_moves(*state):
            yield rate, "done" if target == (0, 0, 0) else target
        yield self.queue.failure_rate * (not steps), "lost"
        for rate, more_high, _ in self.batches(steps):
            yield rate * self.tagged, (steps, min(high + more_high, self.most), low)


class Multiprocessor:
    """A state is (working, jobs), and a job's is (working, jobs, its place from 1)."""

    def __init__(self, queue, most):
        self.queue, self.most, self.start = queue, queue.queue_limit or most, (queue.processors, 0)

    def events(self, working, jobs):
        """(rate, working after, jobs after, the place of the job that leaves, whether it completes)."""
        queue, busy, one_more = self.queue, min(working, jobs), min(jobs + 1, self.most)
        repairs = (queue.processors - working) * queue.repair_rate
        yield queue.arrival_rate, working, one_more, None, False
        yield repairs * queue.resample_probability, working + 1, one_more, None, False
        yield repairs * (1 - queue.resample_probability), working + 1, jobs, None, False
        if jobs and queue.negative_rates:
            yield queue.negative_rates[working], working, jobs - 1, 1, False
        for processor in range(1, (working if queue.idle_processors_fail else busy) + 1):
            if processor <= busy:
                victims = [] if queue.breakdown_removes == "none" else [processor]
            else:
                victims = range(1, busy + 1) if queue.breakdown_removes == "any" else []
            for place in victims:
                yield queue.failure_rate / len(victims), working - 1, jobs - 1, place, False
            yield queue.failure_rate * (not victims), working - 1, jobs, None, False
        for place in range(1, busy + 1):
            yield queue.service_rate, working, jobs - 1, place, True

    def moves(self, state):
        return ((rate, (working, jobs)) for rate, working, jobs, *_ in self.events(*state))

    def entries(self, state):
        working, jobs = state
        if jobs < self.most:
            yield self.queue.arrival_rate, (working, jobs + 1, jobs + 1)

    def job_moves(self, state):
        own = state[2]
        for rate, working, jobs, place, completes in self.events(*state[:2]):
            if place == own:
                yield rate, "done" if completes else "lost"
            else:
                yield rate, (working, jobs, own - (place is not None and place < own))
