"""Seeded pools with many servers a node, on both sides of what `many_server` assumes."""

from dataclasses import replace
from typing import get_args

import numpy as np

from solver import Node, Stage, System, evaluate
from solver.pool.stability import traffic_shares
from solver.system import OnFailure

KINDS = ("long outages", "short outages", "loads near 1", "tight limits")


def many_server_pool(seed, most_servers=400):
    """2 to 6 nodes, of the kind `KINDS[seed % 4]`. Repairs take 200 to 50,000 service times, or 0.3 to 30."""
    random, kind = np.random.default_rng([seed, 12]), KINDS[seed % len(KINDS)]
    size = int(random.integers(2, 7))

    def log_uniform(low, high):
        return float(np.exp(random.uniform(np.log(low), np.log(high))))

    is_short = kind == "short outages" or (kind != "long outages" and random.random() < 0.3)
    effect = random.choice([*get_args(OnFailure), "keep", "keep"])
    repair_cv = float(random.choice([1, 1, 2, 0.7] if size <= 4 else [1]))
    strategy, accepting = ("fixed", 0.5) if random.random() < 0.2 else ("selective", random.choice([0, 1, 1]))
    nodes = []
    for index in range(size):
        servers, rate = round(log_uniform(2, most_servers)), log_uniform(0.5, 2)
        repair_rate = rate / (log_uniform(0.3, 30) if is_short else log_uniform(200, 50_000))
        limit = servers + int(random.choice([0, 1, 5, servers])) if kind == "tight limits" else None
        if limit is None and random.random() < 0.15:
            limit = servers + 300
        node = Node(
            f"n{index}",
            rate,
            failure_rate=repair_rate * log_uniform(1e-4, 3e-2),
            repair_rate=repair_rate,
            accepts_when_down=bool(random.random() < accepting),
            servers=servers,
            queue_limit=limit,
            on_failure=str(effect),
            repair_cv=repair_cv,
        )
        nodes.append(replace(node, weight=node.capacity * log_uniform(0.9, 1.1)))
    stage = Stage(tuple(nodes), strategy)
    load = {"loads near 1": 1 - log_uniform(1e-3, 0.05), "tight limits": random.uniform(0.6, 1.1)}
    busiest = (traffic_shares(stage) / [node.capacity for node in nodes]).max()
    return System(float(load.get(kind, random.uniform(0.3, 0.9)) / busiest), (stage,))


def figures(report):
    """A loss below 1e-10 is lost in rounding, so it counts as that much."""
    return np.array([report.mean_response_time, report.percentiles["p99"], report.loss_probability + 1e-10])


def against(expected, system, **options):
    """The report of `many_server`, and its relative errors in the mean, p99 and loss."""
    report = evaluate(system, method="many_server", percentiles=(99,), **options)
    return report, np.abs(figures(report) / figures(expected) - 1)


def doubts(report):
    """The warnings about the method, and not about the weights."""
    return [warning for warning in report.warnings if "error" in warning or "may be out" in warning]
