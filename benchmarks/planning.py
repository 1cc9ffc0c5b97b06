"""What percentiles, routing tables and sensitivities cost, in evaluations of the same pool."""

from functools import partial

from benchmarks.pools import row
from benchmarks.timing import timed
from optimise import optimise
from optimise.planning.headroom import headroom
from optimise.planning.sensitivity import with_sensitivities
from solver import evaluate
from tests.random_pools import varied_pool


def in_evaluations(measure, system, work, target=""):
    one, report = timed(partial(evaluate, system), 5)
    seconds, _ = timed(partial(work, system, report))
    row(measure, f"{seconds:.3g} s", f"{seconds / one:.3g} evaluations", target)


def table(system, _):
    return optimise(system.with_strategy("table"))


def highest_rate(system, report):
    return headroom(system, target=report.mean_response_time)


def main():
    print("| Measure | Measured | Ratio | Target |\n|---|---|---|---|")
    six = varied_pool(6)
    one, _ = timed(partial(evaluate, six), 20)
    extra = timed(partial(evaluate, six, percentiles=(50, 95, 99)), 20)[0] - one
    row(
        "Three percentiles, 6 nodes",
        f"add {extra * 1e3:.1f} ms to {one * 1e3:.1f} ms",
        f"{extra / one:.2f} evaluations",
        "at most 1, or 20 ms",
    )
    in_evaluations("Best table, 6 nodes", six, table, "at most 500")
    in_evaluations("Best table, 8 nodes", varied_pool(8), table)
    in_evaluations("Headroom, 100 nodes", varied_pool(100), highest_rate)
    for size in (100, 1000):
        in_evaluations(f"Sensitivities, {size:,} nodes", varied_pool(size), with_sensitivities)


if __name__ == "__main__":
    main()
