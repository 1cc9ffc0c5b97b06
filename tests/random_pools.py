"""Seeded random pools that cover the range `reduced` must handle."""

from dataclasses import replace

import numpy as np

from optimise.search.starts import levelling
from solver.pool.stability import loads
from solver.system import Node, Stage, System

STRATEGIES = ("selective", "selective(m)", "fixed(m)", "fixed")


def random_pool(seed, size=None):
    """4 to 10 nodes, the busiest at a load of 0.3 to 0.98.

    Repair times span up to five decades, from a tenth of a service time. Nodes are down from 0.01% to 40%
    of the time. Weights are near capacity, or spread up to 1000:1. Some nodes never fail or are standbys.
    """
    random = np.random.default_rng(seed)
    size = size or int(random.integers(4, 11))
    strategy = STRATEGIES[random.choice(4, p=[0.45, 0.2, 0.3, 0.05])]
    accepting = int(random.integers(1, size)) if "(m)" in strategy else size

    def log_uniform(low, high, count=size):
        return np.exp(random.uniform(np.log(low), np.log(high), count))

    decades = random.choice([0.5, 2, 5])
    repair_times = 10 ** (random.uniform(-3, 2 - decades) + random.uniform(0, decades, size))
    down = log_uniform(*[(0.1, 0.4), (0.01, 0.2), (1e-4, 1e-2), (1e-3, 0.4)][random.integers(4)])
    if random.random() < 0.2:
        down[random.choice(size, random.integers(1, 3), replace=False)] = 0
    shape = random.choice(["capacity", "spread speeds", "spread weights"], p=[0.5, 0.25, 0.25])
    speeds = log_uniform(3, 3000) if shape == "spread speeds" else log_uniform(50, 200)
    weights = (
        log_uniform(1, 1000) if shape == "spread weights" else speeds * (1 - down) * log_uniform(0.9, 1.1)
    )
    if random.random() < 0.2:
        weights[random.choice(size, random.integers(1, 3), replace=False)] = 0
    nodes = tuple(
        Node(
            f"n{index + 1}",
            float(speeds[index]),
            failure_rate=float(down[index] / (1 - down[index]) / repair_times[index]),
            repair_rate=float(1 / repair_times[index]),
            weight=float(weights[index]),
            accepts_when_down=index < accepting,
        )
        for index in range(size)
    )
    return _loaded(Stage(nodes, strategy.removesuffix("(m)")), random)


def priority_pool(seed, size=None):
    """As `random_pool`, but each weight is up to 10, 100 or 10,000 times the last, as at light load."""
    stage, random = random_pool(seed, size).stages[0], np.random.default_rng([seed, 1])
    decades = random.uniform(0, random.choice([1, 2, 4]), len(stage.nodes)).cumsum()
    return _loaded(stage.with_weights(10 ** random.permutation(decades)), random)


def busy_pool(seed, size=None):
    """As `random_pool`, but with every node at much the same load, of 0.8 to 0.98: most outages overload."""
    stage = random_pool(seed, size).stages[0]
    return _loaded(stage.with_weights(levelling(stage)[-1][1]), np.random.default_rng([seed, 2]), lowest=0.8)


def _loaded(stage, random, lowest=0.3):
    return System(float(random.uniform(lowest, 0.98) / loads(stage, 1.0).max()), (stage,))


def varied_pool(size, seed=0, load=0.75, **fields):
    """Under `selective` at capacity weights: speeds 50 to 200, repairs of 0.1 to 10, 5% to 15% down."""
    random = np.random.default_rng(seed)
    nodes = []
    for index in range(size):
        repair_rate, down = 10 ** random.uniform(-1, 1), random.uniform(0.05, 0.15)
        node = Node(
            f"n{index + 1}", random.uniform(50, 200), repair_rate * down / (1 - down), repair_rate, **fields
        )
        nodes.append(replace(node, weight=node.capacity))
    return System.pool(load * sum(node.capacity for node in nodes), nodes)
