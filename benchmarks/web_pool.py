"""The typical web pool: the time and memory of optimising it, and how time grows with `queue_limit`."""

from functools import partial

import numpy as np

from benchmarks.timing import peak_megabytes, timed
from optimise.weights import optimise
from solver.evaluation import evaluate
from solver.system import Node, System

DAY = 86_400
TARGET_SECONDS, TARGET_MEGABYTES = 30, 1_000


def web_pool(load: float = 0.7, queue_limit: int = 1_000) -> System:
    """Twenty unlike nodes that fail about monthly and take 20,000 jobs a second."""
    random = np.random.default_rng(0)
    servers = random.integers(16, 65, 20)
    speeds = random.uniform(0.5, 1.5, 20)
    speeds *= 20_000 / load / (servers @ speeds)
    nodes = [
        Node(
            f"web-{index}",
            service_rate=float(speed),
            failure_rate=1 / (random.uniform(20, 40) * DAY),
            repair_rate=1 / random.uniform(300, 3_600),
            servers=int(count),
            queue_limit=queue_limit,
            on_failure="flush",
            repair_cv=3,
            weight=float(count * speed),
        )
        for index, (count, speed) in enumerate(zip(servers, speeds, strict=True))
    ]
    return System.pool(20_000, nodes)


def seconds_to_evaluate(system: System) -> float:
    return timed(partial(evaluate, system), repeats=2)[0]


def main() -> None:
    print("| Measure | Measured | Ratio | Target |\n|---|---|---|---|")
    for load in (0.7, 0.9):
        seconds, report = timed(partial(optimise, web_pool(load)))
        search = report.search
        outcome = f"{search.evaluations} evaluations, {'converged' if search.converged else 'NOT converged'}"
        print(
            f"| Optimise at load {load} | {seconds:.1f} s, {outcome} "
            f"| {seconds / TARGET_SECONDS:.2f} of {TARGET_SECONDS} s | at most 1 |"
        )
    peak = peak_megabytes()
    print(f"| Peak memory | {peak:.0f} MB | {peak / TARGET_MEGABYTES:.2f} of 1 GB | at most 1 |")
    usual = seconds_to_evaluate(web_pool())
    for limit in (10_000, 1_000_000):
        seconds = seconds_to_evaluate(web_pool(queue_limit=limit))
        print(
            f"| Evaluate at `queue_limit` {limit:,} | {seconds:.2f} s "
            f"| {seconds / usual:.2f} of the time at 1,000 | at most {limit // 1_000:,} |"
        )


if __name__ == "__main__":
    main()
