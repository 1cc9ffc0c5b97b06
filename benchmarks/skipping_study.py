"""Whether the intervals are honest where no analysis can check them: against runs that skip no time."""

import argparse
import math
import time

from benchmarks.intervals import fewest_to_hold
from solver.simulation import simulate
from tests.solver.simulation.every_job import SYSTEMS, play_every_job

FIGURES = ("mean", "p99", "loss")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("names", nargs="*", help="of the systems to run; all by default")
    print("Each cell is the difference, and its 95% interval from both runs.\n")
    print("| System | Mean | p99 | Loss | Seconds | Says that 3% was reached |")
    print("|---|---|---|---|---|---|")
    held: dict[str, list[bool]] = {figure: [] for figure in FIGURES}
    for seed, name in enumerate(parser.parse_args().names or SYSTEMS):
        references = play_every_job(SYSTEMS[name], replications=6)
        began = time.process_time()
        report = simulate(SYSTEMS[name], seed=seed, precision=0.03, percentiles=(99,), max_jobs=50_000_000)
        run, seconds, cells = report.run, time.process_time() - began, []
        values = report.mean_response_time, report.percentiles["p99"], report.loss_probability
        widths = report.half_width_95, run.percentile_half_widths_95["p99"], run.loss_half_width_95
        for figure, value, width, true in zip(FIGURES, values, widths, references, strict=True):
            both = math.hypot(width, true.half_width)
            cells.append(f"{value / true.value - 1:+.1%} ± {both / true.value:.1%}" if true.value else "")
            if true.value or value:
                held[figure].append(abs(value - true.value) <= both)
        met = "yes" if run.precision_met else "no"
        print(f"| {name} | {' | '.join(cells)} | {seconds:.1f} | {met} |", flush=True)
    print()
    is_met = True
    for figure, results in held.items():
        fewest = fewest_to_hold(len(results), checks=len(held)) if results else 0
        print(f"The interval of the {figure} held in {sum(results)} of {len(results)} (target: {fewest}).")
        is_met &= sum(results) >= fewest
    raise SystemExit(0 if is_met else 1)


if __name__ == "__main__":
    main()
