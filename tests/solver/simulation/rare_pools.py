"""Pools with many servers a node, thousands of jobs a second, and outages monthly to yearly."""

from dataclasses import replace

import numpy as np

from solver.evaluation import evaluate
from solver.system import Node, SharedFailure, System

MONTH, YEAR = 30 * 86_400, 365 * 86_400


def _sre_node(name, servers, service_time, availability, mttr):
    return Node(name, 1 / service_time, (1 / availability - 1) / mttr, 1 / mttr, weight=1, servers=servers)


# tests/data/inputs/systems/sre3.yaml. An outage of "big" overloads "old" and nearly fills "mid".
SRE3 = System.pool(
    1200,
    [
        _sre_node("big", 64, 0.04, 0.9995, 600),
        _sre_node("mid", 32, 0.05, 0.9995, 600),
        _sre_node("old", 32, 0.06, 0.999, 1200),
    ],
)


def seeded_pool(seed):
    """What overloads it, and the pool. One in four has queue limits, and loses jobs when a node fails."""
    random = np.random.default_rng(seed)
    count, rate = int(random.integers(3, 6)), float(random.choice([2_000, 5_000, 20_000]))
    servers = random.choice([8, 16, 32, 64], count)
    speeds = servers * random.uniform(0.6, 1.6, count)
    shares = speeds / speeds.sum()
    left_by_one, left_by_two = 1 - np.sort(shares)[::-1][:2].cumsum()
    if seed % 2:
        kind, load = "only by two", random.uniform(1.1 * left_by_two, 0.85 * left_by_one)
    else:
        kind, load = "by one outage", random.uniform(min(1.05 * left_by_one, 0.8), 0.85)
    lossy = seed % 8 >= 6
    nodes = [
        Node(
            f"n{index}",
            rate / load * shares[index] / servers[index],
            1 / (MONTH * 12 ** random.random() ** 2),
            1 / random.uniform(300, 3600),
            weight=shares[index] * random.uniform(0.95, 1.05),
            servers=int(servers[index]),
            queue_limit=int(random.choice([200, 5_000])) if lossy else None,
            on_failure="flush" if lossy else "keep",
            accepts_when_down=not lossy,
            repair_cv=float(random.choice([1, 1, 2])) if count == 3 else 1.0,
        )
        for index in range(count)
    ]
    return kind + ", lossy" * lossy, System.pool(rate, nodes)


def zoned_pool(seed):
    """20,000 jobs a second, on two zones that each fail yearly as a whole; and the exact mean.

    A node's queue depends only on the rates at which it gets and serves jobs. So each of a zone's k equal
    nodes behaves as one node would in place of the zone, in a pool with 1 / k of the traffic.
    """
    random = np.random.default_rng(seed)
    size, load, share = int(random.integers(2, 5)), random.uniform(0.5, 0.8), random.uniform(0.3, 0.5)
    zones = [
        Node(
            name, 20_000 / size / load * part / 32, 1 / YEAR, 1 / random.uniform(600, 7200), part, servers=32
        )
        for name, part in (("east", share), ("west", 1 - share))
    ]
    exact = evaluate(System.pool(20_000 / size, zones), method="exact").mean_response_time
    names = {zone: [f"{zone.name}{index}" for index in range(size)] for zone in zones}
    nodes = [replace(zone, name=name, failure_rate=0) for zone in zones for name in names[zone]]
    shared = tuple(
        SharedFailure(zone.name, tuple((None, name) for name in names[zone]), 1 / YEAR, zone.repair_rate)
        for zone in zones
    )
    return replace(System.pool(20_000, nodes), shared_failures=shared), exact
