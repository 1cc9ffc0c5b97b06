"""A pool and its balancer, simulated one window at a time, with steering in the loop.

It shares no code with the product's simulator or analysis. `advance` is plain Python that Numba can compile.
"""

import heapq
import math

import numpy as np

from app.balancers.live import NodeReading, PoolReading
from app.steering.decision import Memory, decide
from app.steering.estimation import Estimator
from app.steering.known_nodes import KnownNodes
from app.steering.observation import SAMPLES_AN_INTERVAL, Observation, Window
from app.steering.policy import Policy
from solver.margin import SLOW_NODE

INTERVAL = 2.0
LEAST_CONNECTIONS, ROUND_ROBIN, LEAST_REQUEST = RULES = range(3)
# Each rule's balancer, dispatch and range of weights.
SET_UPS = {
    LEAST_CONNECTIONS: ("haproxy", "least_connections", (0, 256)),
    ROUND_ROBIN: ("haproxy", "round_robin", (0, 256)),
    LEAST_REQUEST: ("envoy", "least_connections", (1, 1_000)),
}


def advance(rule, weights, rates, error_shares, free_at, turns, pending, jobs, sample_times):
    """Serve `jobs`, whose rows are an arrival time, the work and three uniform draws, in order at each node.

    `pending` has the end and the node of each unfinished job. Returns those still pending, the jobs in flight
    and the completions at each sample, the errors, and the sum of the new jobs' response times.
    """
    count = len(weights)
    heap = [(pending[k, 0], int(pending[k, 1])) for k in range(len(pending))]
    heapq.heapify(heap)
    present, errors, total, job = np.zeros(count), np.zeros(count), 0.0, 0
    for _, node in heap:
        present[node] += 1
    in_flight, completions = np.zeros((len(sample_times), count)), np.zeros((len(sample_times), count))
    is_even, sample = weights.min() == weights.max(), 0
    while sample < len(sample_times):
        is_arrival = job < len(jobs) and jobs[job, 0] <= sample_times[sample]
        now = jobs[job, 0] if is_arrival else sample_times[sample]
        while len(heap) and heap[0][0] <= now:
            node = heapq.heappop(heap)[1]
            present[node] -= 1
            completions[sample, node] += 1
        if not is_arrival:
            in_flight[sample] = present
            sample += 1
            continue
        if rule == LEAST_CONNECTIONS:
            node, least = -1, (math.inf, math.inf)
            for k in range(count):
                if weights[k] > 0:
                    score = ((present[k] + 1) / weights[k] if present[k] else 0.0, turns[k])
                    if score < least:
                        node, least = k, score
            turns[node] = now
        elif rule == ROUND_ROBIN:
            turns += weights / weights.sum()
            node = np.argmax(np.where(weights > 0, turns, -math.inf))
            turns[node] -= 1
        elif is_even:
            first, second = int(jobs[job, 2] * count), int(jobs[job, 3] * count)
            node = first if present[first] <= present[second] else second
        else:
            node = np.argmin(turns)
            turns[node] += (present[node] + 1) / weights[node]
        if jobs[job, 4] < error_shares[node]:
            errors[node] += 1
        else:
            server = np.argmin(free_at[node])
            end = max(now, free_at[node, server]) + jobs[job, 1] / rates[node]
            free_at[node, server] = end
            heapq.heappush(heap, (end, node))
            present[node] += 1
            total += end - now
        job += 1
    left = np.zeros((len(heap), 2))
    for k in range(len(heap)):
        left[k, 0], left[k, 1] = heap[k][0], heap[k][1]
    return left, in_flight, completions[1:], errors, total


class SimulatedPool:
    """Set `rates`, `traffic` or `error_shares` between windows. The seed alone settles the jobs."""

    def __init__(self, system, rule, seed, *, described=True, advance=advance):
        nodes = system.nodes
        self.names, self.rule, self._advance = [node.name for node in nodes], rule, advance
        self.rates, self.traffic = np.array([node.service_rate for node in nodes]), system.arrival_rate
        self.weights, self.error_shares = np.ones(len(nodes)), np.zeros(len(nodes))
        self.now, self.changes, self.decision, self.estimate = 0.0, 0, None, None
        self.times, self.jobs, self.lost = [], [], []
        self._variance, self._random = math.log1p(nodes[0].service_cv ** 2), np.random.default_rng(seed)
        servers = np.array([node.servers for node in nodes])
        self._free_at = np.where(np.arange(servers.max()) < servers[:, None], 0.0, math.inf)
        self._turns, self._pending = np.zeros(len(nodes)), np.zeros((0, 2))
        self.policy = Policy(INTERVAL, SLOW_NODE, SET_UPS[rule][2])
        self._estimator = Estimator(KnownNodes.of(system) if described else KnownNodes())
        self.memory = Memory()

    @property
    def shares(self):
        return self.weights / self.weights.sum()

    def mean(self, since=0.0):
        first = round(since / INTERVAL)
        return sum(self.times[first:]) / (sum(self.jobs[first:]) - sum(self.lost[first:]))

    def reading(self):
        nodes = tuple(map(NodeReading, self.names, self.weights.tolist()))
        return PoolReading(nodes, *SET_UPS[self.rule][:2])

    def window(self):
        """Run for an interval at the present weights."""
        jobs = self._random.random((self._random.poisson(self.traffic * INTERVAL), 5))
        jobs[:, 0] = self.now + INTERVAL * np.sort(jobs[:, 0])
        jobs[:, 1] = self._random.lognormal(-self._variance / 2, math.sqrt(self._variance), len(jobs))
        samples = self.now + np.linspace(0, INTERVAL, SAMPLES_AN_INTERVAL + 1)
        state = self._free_at, self._turns, self._pending
        self._pending, in_flight, completions, errors, total = self._advance(
            self.rule, self.weights, self.rates, self.error_shares, *state, jobs, samples
        )
        self.now += INTERVAL
        self.times.append(total)
        self.jobs.append(len(jobs))
        self.lost.append(errors.sum())
        return Window(np.diff(samples), in_flight, completions, errors)

    def set_weights(self, weights):
        if self.rule == LEAST_REQUEST:  # Envoy builds its schedule anew.
            self._turns = 1 / weights
        self.weights, self.changes = weights, self.changes + 1

    def steer(self, seconds=INTERVAL):
        found = dict.fromkeys(self.names, 1.0)
        for _ in range(round(seconds / INTERVAL)):
            observation = Observation(self.reading(), self.window())
            self.estimate = self._estimator.update(observation.pool, observation.window, found)
            self.memory, self.decision = decide(
                self.memory, observation, self.estimate, found, self.policy, self.now
            )
            if self.decision.action != "hold":
                self.set_weights(np.array(list((self.decision.weights or found).values())))
        return self
