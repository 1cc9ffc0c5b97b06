"""How the cost of analysing a pipeline grows with its stages, each of ten different nodes."""

import numpy as np

from benchmarks.timing import timed
from optimise import optimise
from solver import Node, Stage, System, evaluate


def pipeline(stages, width=10):
    """At a load of 0.7, with outages of 100 to 1,000 arrivals that take 1% to 10% of the time."""
    random, built = np.random.default_rng(0), []
    for index in range(stages):
        speeds, repairs = random.uniform(1, 3, width), 10 ** random.uniform(-1, 0, width)
        failures = repairs * 10 ** random.uniform(-2, -1, width)
        speeds *= 100 / 0.7 / (speeds @ (repairs / (failures + repairs)))
        rates = zip(speeds, failures, repairs, strict=True)
        nodes = tuple(Node(f"n{at}", *each, weight=each[0]) for at, each in enumerate(rates))
        built.append(Stage(nodes, name=f"s{index}"))
    return System(100.0, tuple(built))


def main():
    evaluate(pipeline(2, 2))  # Compiles.
    ten, twenty = (timed(lambda stages=stages: evaluate(pipeline(stages)))[0] for stages in (10, 20))
    searching, _ = timed(lambda: optimise(pipeline(10)))
    print("| Stages of 10 nodes | Seconds | Against evaluating 10 | Target |")
    print("|---|---|---|---|")
    print(f"| Evaluate 10 | {ten:.1f} | 1 | about 10 s |")
    print(f"| Evaluate 20 | {twenty:.1f} | {twenty / ten:.2f} | at most 2.5 |")
    print(f"| Optimise 10 | {searching:.1f} | {searching / ten:.1f} | |")


if __name__ == "__main__":
    main()
