"""What steering costs: a decision for 300 nodes against its interval, and memory over a simulated day.

A whole controller is measured, from each reading to its record on disk. Only the pool is simulated.
"""

import sys
import tempfile
import time
from pathlib import Path

import numba
import numpy as np
import psutil

from app.balancers.live import NodeReading, PoolReading
from app.steering.controller import Controller
from app.steering.custody import Custody
from app.steering.known_nodes import KnownNodes
from solver.system import Node, System
from tests.app.steering.simulated_pool import INTERVAL, RULES, SET_UPS, SimulatedPool, advance

compiled = numba.njit(advance)
MOST_GROWTH_MEGABYTES = 2


class Replay:
    """A `LivePool` that shows a simulated pool's windows, reading by reading."""

    title, identity, is_sampled = "simulated", "simulated", True

    def __init__(self, pool, known, record):
        self.pool, self.weight_range = pool, pool.policy.weight_range
        self.names, self._in_flight, self._successes = list(pool.names), *np.zeros((2, len(pool.names)))
        self._controller = Controller(self, known, Custody(record), pool.policy, applies=True)

    def read(self):
        columns = self.pool.weights.tolist(), self._in_flight.tolist(), self._successes.tolist()
        rows = zip(self.names, *columns, strict=True)
        nodes = tuple(NodeReading(name, weight, "up", *counts) for name, weight, *counts in rows)
        return PoolReading(nodes, *SET_UPS[self.pool.rule][:2])

    def write(self, weights):
        pairs = zip(self.names, self.pool.weights, strict=True)
        self.pool.set_weights(np.array([weights.get(name, weight) for name, weight in pairs], dtype=float))

    def decide(self, every=1):
        """The processor time of an interval's readings and its decision. It takes `every` nth reading."""
        start, window = self.pool.now, self.pool.window()
        successes = self._successes + window.completions.cumsum(axis=0)
        began = time.process_time()
        for step in range(every - 1, len(window.steps), every):
            self._in_flight, self._successes = window.in_flight[step + 1], successes[step]
            self._controller.sample(start + window.steps[0] * (step + 1))
        self._controller.step(self.pool.now)
        return time.process_time() - began


def pool_of(times, servers, load):
    nodes = [
        Node(f"n{k}", 1 / each, servers=servers, service_shape="lognormal", service_cv=1.5)
        for k, each in enumerate(times)
    ]
    return System.pool(load * sum(node.capacity for node in nodes), nodes)


def slowest_decision(rule, is_described, record):
    """Every node has a speed of its own, and a tenth of them change it half way."""
    random = np.random.default_rng(0)
    system = pool_of(random.uniform(0.05, 0.3, 300), 8, 0.4)
    pool = SimulatedPool(system, rule, 0, advance=compiled)
    replay, times = Replay(pool, KnownNodes.of(system) if is_described else KnownNodes(), record), []
    for decision in range(8):
        pool.rates[:30] /= 3 if decision == 4 else 1
        times.append(replay.decide())
    assert pool.changes, "No weights were set, so the work of deciding was not measured."
    return max(times)


def growth_over_a_day(record):
    """Megabytes after the third hour. Each hour a node slows for a while, and one is replaced."""
    system = pool_of([0.08, 0.12, 0.2], 8, 0.15)
    pool = SimulatedPool(system, RULES[1], 0, advance=compiled)
    replay, sizes = Replay(pool, KnownNodes(), record), []
    for hour in range(24):
        replay.names[hour % 3] = f"node-{hour}"
        for decision in range(round(3_600 / INTERVAL)):
            pool.rates[0] *= {600: 0.5, 900: 2}.get(decision, 1)
            replay.decide(every=10)
        pool.times, pool.jobs, pool.lost = [], [], []
        sizes.append(psutil.Process().memory_info().rss / 2**20)
    return sizes[-1] - sizes[2], pool.changes


def main():
    passed = True
    with tempfile.TemporaryDirectory() as folder:
        growth, changes = growth_over_a_day(Path(folder) / "day")
        print(f"Memory grew by {growth:.2f} MB in a simulated day with {changes} changes of weights.")
        passed &= growth < MOST_GROWTH_MEGABYTES
        for rule in RULES:
            for is_described in (True, False):
                seconds = slowest_decision(rule, is_described, Path(folder) / f"{rule}{is_described}")
                print(
                    f"300 nodes, {' '.join(SET_UPS[rule][:2])}, {'with a' if is_described else 'no'} file: "
                    f"a decision took up to {seconds * 1e3:.0f} ms, {seconds / INTERVAL:.0%} of the interval."
                )
                passed &= seconds < INTERVAL / 4
    return 0 if passed else 1


if __name__ == "__main__":
    sys.exit(main())
