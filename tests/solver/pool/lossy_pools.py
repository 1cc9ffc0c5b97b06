"""Seeded pools with several servers, limits and lossy failures, and how far `reduced` is from `exact`."""

from typing import get_args

import numpy as np

from solver.evaluation import evaluate
from solver.report import Report
from solver.system import Node, OnFailure, System


def random_lossy_pool(seed: int, size: int) -> System:
    """Every node field mixed, at loads of 0.3 to 0.75."""
    random = np.random.default_rng(seed)
    nodes = []
    for index in range(size):
        servers, speed, repair_rate = (
            int(random.choice([1, 2, 6])),
            random.uniform(1, 4),
            10 ** random.uniform(-2, 0),
        )
        nodes.append(
            Node(
                f"n{index}",
                service_rate=speed / servers,
                failure_rate=repair_rate * 10 ** random.uniform(-2.5, -0.8),
                repair_rate=repair_rate,
                weight=speed * random.uniform(0.9, 1.1),
                accepts_when_down=bool(random.random() < 0.6),
                servers=servers,
                queue_limit=[None, 10, 60][random.integers(3)],
                on_failure=get_args(OnFailure)[random.integers(4)],
                repair_cv=float(random.choice([1, 1, 3, 0.75])),
            )
        )
    load = random.uniform(0.3, 0.75) * sum(node.capacity for node in nodes)
    return System.pool(load, nodes, "fixed" if seed % 4 == 3 else "selective")


def figures(report: Report) -> list[float]:
    return [report.mean_response_time, report.loss_probability, *(report.percentiles or {}).values()]


def errors(system: System) -> list[float]:
    """Relative, in the mean, the loss and p99."""
    reduced, exact = (
        figures(evaluate(system, method=each, percentiles=(99,))) for each in ("reduced", "exact")
    )
    return [abs(found - true) / (true or 1.0) for found, true in zip(reduced, exact, strict=True)]
