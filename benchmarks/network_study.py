"""Each network method's error against simulation, on seeded random networks.

Simulating takes about five minutes. With a directory as its argument, the simulations are kept there.
"""

import json
import sys
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.timing import timed
from solver import Unsupported, evaluate
from solver.network.traffic import has_feedback
from solver.simulation import simulate
from tests.random_networks import SHAPES, random_network

SEEDS = range(40)
METHODS = ("isolated", "two_stage", "backlog")
TARGET = 0.03


def simulated(seed, directory):
    """The mean response time and its 95% half-width."""
    path = directory and directory / f"{seed}.json"
    if path and path.exists():
        return json.loads(path.read_text())
    report = simulate(random_network(seed), seed=seed, precision=0.005, max_jobs=80_000_000)
    figures = [report.mean_response_time, report.half_width_95]
    if path:
        path.write_text(json.dumps(figures))
    return figures


def main():
    directory = Path(sys.argv[1]) if sys.argv[1:] else None
    if directory:
        directory.mkdir(parents=True, exist_ok=True)
    evaluate(random_network(0))  # Compiles.
    rows, widths = {}, []
    for seed in SEEDS:
        system, (mean, half_width) = random_network(seed), simulated(seed, directory)
        widths.append(half_width / mean)
        kind = "With feedback" if has_feedback(system) else "No feedback"
        kind = "With losses" if SHAPES[seed % len(SHAPES)] == "lossy" else kind
        for method in METHODS:
            with suppress(Unsupported):
                seconds, report = timed(lambda system=system, method=method: evaluate(system, method=method))
                error = report.mean_response_time / mean - 1
                rows.setdefault((kind, method), []).append((error, seconds))
                if method == "backlog" and abs(error) > TARGET / 2:
                    print(f"Seed {seed}: backlog {error:+.1%}, interval ±{widths[-1]:.1%}", file=sys.stderr)
    print(f"| Networks | Method | Median error | Range | Within {TARGET:.0%} | Median seconds |")
    print("|---|---|---|---|---|---|")
    for kind, method in sorted(rows, key=lambda key: (key[0], METHODS.index(key[1]))):
        errors, seconds = np.array(rows[kind, method]).T
        print(
            f"| {kind} | `{method}` | {np.median(np.abs(errors)):.1%} "
            f"| {errors.min():+.1%} to {errors.max():+.1%} "
            f"| {(np.abs(errors) <= TARGET).sum()} of {len(errors)} | {np.median(seconds):.2f} |"
        )
    print(f"\nThe simulations' 95% half-widths: median {np.median(widths):.1%}, widest {max(widths):.1%}.")


if __name__ == "__main__":
    main()
