"""The simulator against `exact` where outages are monthly or yearly and jobs come by the thousand a second.

For each pool: does the 95% interval hold the exact answer, and is 3% reached within 30 s of processor time?
"""

import argparse
import json
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np

from benchmarks.intervals import fewest_to_hold
from solver.evaluation import evaluate
from solver.simulation import simulate
from solver.system import Node, System
from tests.reference import case, system_of
from tests.solver.simulation.rare_pools import SRE3, seeded_pool, zoned_pool

PRECISION, SECONDS = 0.03, 30
# About 30 s.
MAX_JOBS = 130_000_000


def pools(count: int) -> Iterator[tuple[str, System, float | None]]:
    """With the exact mean, where `exact` cannot take the system itself."""
    for file, name in (
        ("pools", "monthly failures, 1000 jobs a second"),
        ("large-pools", "10 nodes, reliable repairs"),
        ("pools", "99.99% of capacity"),
    ):
        yield name, system_of(case(file, name)), None
    yield "sre3.yaml", SRE3, None
    for seed in range(count):
        kind, system = seeded_pool(seed)
        yield f"{seed}: {kind}", system, None
    for seed in range(count // 5):
        yield f"{seed}: yearly shared outages at 20,000 jobs a second", *zoned_pool(seed)


def exact_figures(system: System) -> list[float]:
    report = evaluate(system, method="exact", percentiles=(99,))
    return [report.mean_response_time, report.percentiles["p99"], report.loss_probability]


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--pools", type=int, default=50, help="seeded ones")
    parser.add_argument("--skip", type=int, default=0, help="leave out this many of the first")
    parser.add_argument("--cache", type=Path, help="a file in which to keep the exact answers")
    options = parser.parse_args()
    known = json.loads(options.cache.read_text()) if options.cache and options.cache.exists() else {}
    simulate(System.pool(1, [Node("a", 2)]), max_jobs=1_000)  # Compiles.
    print("| Pool | Mean: error ± half-width | p99 | Loss | Seconds | Says that 3% was reached |")
    print("|---|---|---|---|---|---|")
    held, reached, seconds = [], [], []
    for seed, (name, system, mean) in list(enumerate(pools(options.pools)))[options.skip :]:
        exact = known[name] = known.get(name) or ([mean, 0.0, 0.0] if mean else exact_figures(system))
        if options.cache:
            options.cache.write_text(json.dumps(known))
        began = time.process_time()
        report = simulate(system, seed=seed, precision=PRECISION, percentiles=(99,), max_jobs=MAX_JOBS)
        seconds.append(time.process_time() - began)
        run = report.run
        figures = [report.mean_response_time, report.percentiles["p99"], report.loss_probability]
        widths = [report.half_width_95, run.percentile_half_widths_95["p99"], run.loss_half_width_95]
        triples = list(zip(figures, widths, exact, strict=True))
        held.append(
            [abs(value - true) <= width if true > 1e-12 else np.nan for value, width, true in triples]
        )
        reached.append(run.precision_met and seconds[-1] <= SECONDS)
        cells = [
            f"{value / true - 1:+.1%} ± {width / true:.1%}" if true > 1e-12 else ""
            for value, width, true in triples
        ]
        print(
            f"| {name} | {' | '.join(cells)} | {seconds[-1]:.1f} | {'yes' if run.precision_met else 'no'} |",
            flush=True,
        )
    print()
    is_met = np.mean(reached) >= 0.9
    for name, column in zip(("mean", "p99", "loss"), np.array(held, dtype=float).T, strict=True):
        count, tried = np.nansum(column), np.isfinite(column).sum()
        fewest = fewest_to_hold(tried, checks=3) if tried else 0
        print(
            f"The interval of the {name} held the exact answer in {count:.0f} of {tried} (target: {fewest})."
        )
        is_met &= count >= fewest
    print(f"{sum(reached)} of {len(reached)} reached 3% in {SECONDS} s (target: 90%).")
    print(f"The median took {np.median(seconds):.1f} s.")
    raise SystemExit(0 if is_met else 1)


if __name__ == "__main__":
    main()
