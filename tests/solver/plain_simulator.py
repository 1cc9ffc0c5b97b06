"""A slow simulator written from the manual's rules alone. It shares no code with the product's methods."""

import heapq
import math
import random
from collections import deque
from itertools import count, cycle, pairwise
from types import SimpleNamespace as Record


def slowdown(node, jobs):
    if node.cores:
        return max(1, jobs / node.cores)
    if not node.slowdown or jobs <= 1:
        return 1
    segments = list(pairwise([(1, 1), *node.slowdown]))
    (low, at_low), (high, at_high) = next((each for each in segments if jobs <= each[1][0]), segments[-1])
    return at_low + (at_high - at_low) * (jobs - low) / (high - low)


class PlainSimulator:
    """Stages are a pipeline, and an outage keeps every job or flushes them all.

    The rules are nginx's, and Envoy's least request at equal weights. Times are in seconds.
    """

    def __init__(self, system, seed):
        self.system, self.random = system, random.Random(seed)
        self.now, self.events, self.order = 0.0, [], count()
        self.times, self.lost = [], 0
        self.pools = [self._pool(stage) for stage in system.stages]
        for pool in self.pools:
            for node in pool.nodes:
                if node.spec.fails:
                    self._await_outage(node.spec, [node])
                if node.spec.degraded:
                    self._set_speed(node, 1.0)
        for shared in system.shared_failures:
            places = ((pool.spec.name, node) for pool in self.pools for node in pool.nodes)
            self._await_outage(
                shared, [node for stage, node in places if (stage, node.spec.name) in shared.nodes]
            )
        self.factor, self.periods = 1.0, cycle(system.load_profile)
        self.highest = max((period.factor for period in system.load_profile), default=1.0)
        if system.load_profile:
            self._next_period()
        self._arrive()

    def _pool(self, stage):
        nodes = [
            Record(spec=node, causes=0, since=0.0, serving=[], waiting=deque(), index=index)
            for index, node in enumerate(stage.nodes)
        ]
        for node in nodes:
            node.speed, node.pace, node.tokens, node.filled_at = 1.0, 1.0, math.inf, 0.0
        balancers = [
            Record(credit=[0.0] * len(nodes), flying=[0] * len(nodes), ms=[0.0] * len(nodes), line=deque())
            for _ in range(stage.balancer_count)
        ]
        pool = Record(spec=stage, nodes=nodes, balancers=balancers)
        for node in nodes:
            node.pool = pool
        return pool

    def run(self, until):
        """The mean response time and the loss."""
        while self.now < until:
            self.now, _, action, arguments = heapq.heappop(self.events)
            action(*arguments)
        return sum(self.times) / len(self.times), self.lost / (self.lost + len(self.times))

    def _after(self, delay, action, *arguments):
        heapq.heappush(self.events, (self.now + delay, next(self.order), action, arguments))

    def _duration(self, rate, cv, shape=None):
        if shape:
            return self.random.choice(shape) * len(shape) / sum(shape) / rate
        if cv < 1:
            return self.random.gammavariate(cv**-2, cv**2 / rate) if cv else 1 / rate
        often = (1 + math.sqrt((cv**2 - 1) / (cv**2 + 1))) / 2
        return self.random.expovariate(2 * rate * (often if self.random.random() < often else 1 - often))

    def _next_period(self):
        period = next(self.periods)
        self.factor = period.factor
        self._after(period.duration, self._next_period)

    def _arrive(self):
        self._after(self.random.expovariate(self.system.arrival_rate * self.highest), self._arrive)
        if self.random.random() * self.highest < self.factor:
            self._enter(self.now, 0)

    def _enter(self, born, stage):
        balancer = self.random.choice(self.pools[stage].balancers)
        self._send(Record(born=born, stage=stage, balancer=balancer, tried=set()))

    def _candidates(self, pool, job):
        """Each eligible node that the job has not tried, with its weight."""
        stage = pool.spec
        seen_up = [
            node for node in pool.nodes if not node.causes or self.now < node.since + stage.detection_delay
        ]
        indices = {node.index for node in seen_up}
        eligible = seen_up
        if stage.strategy == "fixed" or not seen_up:
            eligible = [node for node in pool.nodes if node.index in indices or node.spec.accepts_when_down]
        weights = {node.spec.name: node.spec.weight for node in eligible}
        for row in stage.routing_table:
            if set(row.down) == {node.spec.name for node in pool.nodes if node.index not in indices}:
                weights = row.weights
        return {node.index: weights[node.spec.name] for node in eligible if node.index not in job.tried}

    def _draw(self, weights):
        return self.random.choices(list(weights), list(weights.values()))[0]

    def _choose(self, pool, balancer, weights):
        rule = pool.spec.dispatch
        if rule == "random":
            return self._draw(weights)
        if rule == "first_free":
            free = [each for each in weights if balancer.flying[each] < pool.nodes[each].spec.servers]
            return max(free, key=weights.get, default=None)
        scores = {each: balancer.flying[each] / weight for each, weight in weights.items()}
        if pool.spec.balancer == "envoy":
            return min((self._draw(weights) for _ in range(pool.spec.choice_count)), key=scores.get)
        if rule == "least_time":
            times = {each: min(balancer.ms[each] // 20 * 20 + 20, 5000) for each in weights}
            scores = {each: times[each] * (balancer.flying[each] + 1) / weights[each] for each in weights}
        if rule == "two_choices":
            first = self._draw(weights)
            second = self._draw(
                {each: weight for each, weight in weights.items() if each != first} or weights
            )
            return first if scores[first] < scores[second] else second
        if rule in ("least_connections", "least_time"):
            weights = {each: weights[each] for each in weights if scores[each] == min(scores.values())}
        for each, weight in weights.items():
            balancer.credit[each] += weight
        chosen = max(weights, key=balancer.credit.__getitem__)
        balancer.credit[chosen] -= sum(weights.values())
        return chosen

    def _send(self, job, was_first_in_line=False):
        """False if the job must wait at the balancer."""
        pool, line = self.pools[job.stage], job.balancer.line
        if not (weights := self._candidates(pool, job)):
            self.lost += 1
            return True
        if (line and not was_first_in_line) or (chosen := self._choose(pool, job.balancer, weights)) is None:
            (line.appendleft if was_first_in_line else line.append)(job)
            return False
        node = pool.nodes[chosen]
        job.tried.add(chosen)
        job.balancer.flying[chosen] += 1
        work = self._duration(node.spec.service_rate, node.spec.service_cv, node.spec.service_shape)
        attempt = Record(job=job, node=node, work=work, is_open=True, clock=None, sent=self.now)
        is_full = len(node.serving) + len(node.waiting) == node.spec.queue_limit
        if is_full or (node.causes and not node.spec.accepts_when_down) or not self._takes_token(node):
            self._close(attempt, False)
            return True
        if pool.spec.timeout:
            self._after(pool.spec.timeout, self._close, attempt, False)
        node.waiting.append(attempt)
        self._serve(node)
        return True

    def _takes_token(self, node):
        if not node.spec.rate_window:
            return True
        rate, waited, node.filled_at = node.spec.max_rate, self.now - node.filled_at, self.now
        node.tokens = min(node.tokens + rate * waited, rate * node.spec.rate_window)
        if node.tokens < 1:
            return False
        node.tokens -= 1
        return True

    def _release(self, balancer):
        while balancer.line and self._send(balancer.line.popleft(), was_first_in_line=True):
            pass

    def _close(self, attempt, is_done):
        if attempt.is_open:
            attempt.is_open, job = False, attempt.job
            job.balancer.flying[attempt.node.index] -= 1
            if is_done:
                average = job.balancer.ms[attempt.node.index]
                job.balancer.ms[attempt.node.index] += 0.05 * (1000 * (self.now - attempt.sent) - average)
            self._release(job.balancer)
            if is_done and job.stage + 1 < len(self.pools):
                self._enter(job.born, job.stage + 1)
            elif is_done:
                self.times.append(self.now - job.born)
            elif len(job.tried) <= self.pools[job.stage].spec.retries:
                self._send(job)
            else:
                self.lost += 1

    def _serve(self, node):
        while node.waiting and len(node.serving) < node.spec.servers:
            node.serving.append(node.waiting.popleft())
        if (pace := node.speed / slowdown(node.spec, len(node.serving))) != node.pace:
            self._stop_clocks(node)
            node.pace = pace
        for attempt in node.serving:
            if attempt.clock is None and not node.causes:
                attempt.clock = self.now, next(self.order)
                self._after(attempt.work / node.pace, self._finish, attempt, attempt.clock)

    def _stop_clocks(self, node):
        for attempt in node.serving:
            if attempt.clock:
                attempt.work, attempt.clock = attempt.work - node.pace * (self.now - attempt.clock[0]), None

    def _set_speed(self, node, speed):
        spells, node.speed = node.spec.degraded, speed
        rate, following = (spells.onset_rate, spells.speed) if speed == 1 else (spells.recovery_rate, 1.0)
        self._after(self.random.expovariate(rate), self._set_speed, node, following)
        self._serve(node)

    def _finish(self, attempt, clock):
        if attempt.clock == clock:
            attempt.node.serving = [each for each in attempt.node.serving if each is not attempt]
            self._serve(attempt.node)
            self._close(attempt, True)

    def _await_outage(self, cause, nodes):
        self._after(self.random.expovariate(cause.failure_rate), self._fail, cause, nodes)

    def _fail(self, cause, nodes):
        self._after(self._duration(cause.repair_rate, cause.repair_cv), self._repair, cause, nodes)
        for node in nodes:
            node.causes += 1
            if node.causes == 1:
                node.since = self.now
                self._stop_clocks(node)
                if node.spec.on_failure == "flush":
                    doomed, node.serving, node.waiting = [*node.serving, *node.waiting], [], deque()
                    for attempt in doomed:
                        self._close(attempt, False)

    def _repair(self, cause, nodes):
        self._await_outage(cause, nodes)
        for node in nodes:
            node.causes -= 1
            self._serve(node)
            for balancer in node.pool.balancers:
                self._release(balancer)
