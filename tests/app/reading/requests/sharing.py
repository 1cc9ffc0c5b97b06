"""Pools whose nodes share processors or batch, and whose truth is known, apart from the product."""

import heapq
import math
from collections import deque
from dataclasses import dataclass

import numpy as np

from tests.app.reading.requests.hidden import SHAPES, log_of

NO_LIMIT = 10**6
RULES = ("random", "round_robin", "least_connections", "two_choices")


@dataclass(frozen=True)
class Machine:
    time: float
    """Of a job that is alone, without the pause."""
    servers: int = NO_LIMIT
    cores: float | None = None
    slowdown: tuple = ()
    """Pairs of jobs and factor."""
    pause: float = 0.0
    """Before its work each job waits about so long, as for a database, and holds nothing."""

    def factor(self, jobs):
        if self.cores:
            return max(1, jobs / self.cores)
        points = [(1, 1), *self.slowdown] if self.slowdown else [(1, 1), (2, 1)]
        upper = next((at for at, point in enumerate(points) if at and point[0] >= jobs), len(points) - 1)
        (x0, y0), (x1, y1) = points[upper - 1 : upper + 1]
        return y0 + (y1 - y0) * (jobs - x0) / (x1 - x0)

    @property
    def capacity(self):
        return self.servers / self.factor(self.servers) / self.time


class _Processor:
    """Jobs in service advance together, so each finishes at a fixed reading of one virtual clock."""

    def __init__(self, machine):
        self.machine, self.clock, self.now, self.speed = machine, 0.0, 0.0, 1.0
        self.running, self.waiting, self.speeds = [], deque(), [1.0]

    def advance(self, now):
        self.clock += (now - self.now) * self.speed
        self.now = now

    def next_end(self):
        while self.waiting and len(self.running) < self.machine.servers:
            work, job = self.waiting.popleft()
            heapq.heappush(self.running, (self.clock + work, job))
        while len(self.speeds) <= len(self.running):
            self.speeds.append(1 / self.machine.factor(len(self.speeds)))
        self.speed = self.speeds[len(self.running)]
        return self.now + (self.running[0][0] - self.clock) / self.speed if self.running else math.inf


def run(machines, rate, count, *, rule="random", shape="exponential", weights=None, seed=0, arrivals=None):
    """Requests as `hidden.run` gives them, with the whole response time as the service."""
    random = np.random.default_rng(seed)
    arrivals = (np.cumsum(random.exponential(1 / rate, count)) if arrivals is None else arrivals).tolist()
    work, pauses = SHAPES[shape](random, count).tolist(), random.uniform(0.7, 1.3, count).tolist()
    weights = np.array(weights or [machine.capacity for machine in machines], float)
    weights /= weights.sum()
    draws = random.choice(len(machines), (count, 2), p=weights).tolist()
    ties = random.random(count).tolist()
    present, credit = np.zeros(len(machines)), np.zeros(len(machines))
    processors, ends = [_Processor(machine) for machine in machines], [math.inf] * len(machines)
    events, requests = [], [None] * count

    def pick(job):
        if rule == "random":
            return draws[job][0]
        if rule == "two_choices":
            return min(draws[job], key=lambda node: present[node] / weights[node])
        if rule == "least_connections":
            scores = present / weights
            best = np.flatnonzero(scores == scores.min())
            return int(best[int(ties[job] * len(best))])
        credit[:] += weights
        credit[best := int(credit.argmax())] -= 1
        return best

    def play_until(limit):
        while events and events[0][0] <= limit:
            now, node, job = heapq.heappop(events)
            if job < 0 and now != ends[node]:
                continue
            processor = processors[node]
            processor.advance(now)
            if job >= 0:
                processor.waiting.append((work[job] * machines[node].time, job))
            else:
                _, done = heapq.heappop(processor.running)
                requests[done] = (arrivals[done], 0.0, now - arrivals[done], node, None, 200)
                present[node] -= 1
            ends[node] = processor.next_end()
            if processor.running:
                heapq.heappush(events, (ends[node], node, -1))

    for job, now in enumerate(arrivals):
        play_until(now)
        node = pick(job)
        present[node] += 1
        heapq.heappush(events, (now + machines[node].pause * pauses[job], node, job))
    play_until(math.inf)
    return requests


def hidden_system(number):
    """Its family, machines, rule, shape and load. The families and the rules take turns."""
    random = np.random.default_rng([number, 21])
    family = ("slots", "shared", "batching")[number % 3]
    scale = random.choice([0.05, 0.2, 2.0])

    def machine():
        time = scale * random.uniform(0.6, 1.8)
        if family == "slots":
            return Machine(time, int(random.choice([1, 2, 4, 8, 16])))
        if family == "shared":
            cores = float(random.choice([1, 1.5, 2, 4, 8]))
            return Machine(time, int(random.choice([NO_LIMIT, NO_LIMIT, 4 * cores])), cores)
        servers = int(random.choice([8, 16, 32]))
        if random.random() < 0.5:
            return Machine(
                time, servers, slowdown=((servers, 1 + random.uniform(0.05, 0.3) * (servers - 1)),)
            )
        last = 1.3 + random.uniform(0.18, 0.3) * (servers - 4)
        return Machine(time, servers, slowdown=((4, 1.3), (servers, last)))

    machines = [each for _ in range(random.integers(2, 4)) for each in [machine()] * random.integers(1, 5)]
    return family, machines, RULES[number % 4], str(random.choice(list(SHAPES))), random.uniform(0.3, 0.7)


def hidden_log(number, count, form=None):
    """The log of `hidden_system`, and its format. Under some seeds the weights are not the capacities."""
    _, machines, rule, shape, load = hidden_system(number)
    random = np.random.default_rng([number, 22])
    capacities = np.array([machine.capacity for machine in machines])
    weights = capacities * random.uniform(0.9, 1.1, len(machines)) ** (number % 5 == 0)
    requests = run(
        machines, load * capacities.sum(), count, rule=rule, shape=shape, weights=list(weights), seed=number
    )
    form = form or ("timed", "haproxy", "envoy", "csv", "jsonl")[number // 3 % 5]
    return log_of(requests, form), form


def capacities(answer):
    """Of a fit's nodes together: the written capacity, and the ends of its range."""
    nodes = answer["check"]["nodes"]
    lows, highs = zip(*(node["capacity_range"] for node in nodes), strict=True)
    return sum(node["capacity"] for node in nodes), sum(lows), math.inf if None in highs else sum(highs)
