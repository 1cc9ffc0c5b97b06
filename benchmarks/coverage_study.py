"""How often the simulator's 95% intervals cover the exact answer, with its stopping rule at work."""

import argparse

import numpy as np

from benchmarks.intervals import fewest_to_hold
from solver.evaluation import evaluate
from solver.simulation import simulate
from solver.system import Node, System
from tests.reference import case, system_of


def reference(file: str, name: str, precision: float) -> tuple[str, System, dict[str, float]]:
    return name, system_of(case(file, name)), {"precision": precision}


RARE_OUTAGES = System.pool(1, [Node("a", 10, 2e-4, 0.02)])
STUDIED = [
    reference("pools", "Thomas fig. 4.8, selective", 0.03),
    reference("pools", "Thomas fig. 4.3, fixed(1)", 0.02),
    reference("pools", "weight zero is a standby", 0.01),
    reference("lossy-pools", "rejected when all are down", 0.02),
    reference("lossy-pools", "several servers a node", 0.02),
    reference("lossy-pools", "queue limits", 0.01),
    reference("lossy-pools", "flush on failure", 0.02),
    reference("lossy-pools", "mixed losses", 0.02),
    reference("lossy-pools", "variable repairs", 0.05),
    ("rare long outages", RARE_OUTAGES, {"precision": 0.3}),
    ("rare long outages, budget too small", RARE_OUTAGES, {"max_jobs": 1_500_000}),
]


def trials(system: System, options: dict[str, float], seeds: range) -> np.ndarray:
    """For each run with no warning against its interval: three coverages, and the mean's scaled error."""
    exact = evaluate(system, method="exact", percentiles=(99,))
    rows = []
    for seed in seeds:
        report = simulate(system, seed=seed, percentiles=(99,), **options)
        if report.error_estimate is None:
            continue
        error = report.mean_response_time - exact.mean_response_time
        tail_error = report.percentiles["p99"] - exact.percentiles["p99"]
        loss_error = report.loss_probability - exact.loss_probability
        rows.append(
            [
                abs(error) <= report.half_width_95,
                abs(tail_error) <= report.run.percentile_half_widths_95["p99"],
                abs(loss_error) <= report.run.loss_half_width_95 if exact.loss_probability else np.nan,
                error / report.half_width_95,
            ]
        )
    return np.array(rows, dtype=float)


def table_row(name: str, rows: np.ndarray) -> str:
    known = [column[~np.isnan(column)] for column in rows.T[:3]]
    covered = " | ".join(f"{column.mean():.1%}" if len(column) else "" for column in known)
    return f"| {name} | {len(rows):,} | {covered} | {np.median(rows[:, 3]):+.2f} |"


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--runs", type=int, default=100, help="for each pool")
    runs = parser.parse_args().runs
    print("| Pool | Runs | Mean covered | p99 covered | Loss covered | Median error, in half-widths |")
    print("|---|---|---|---|---|---|")
    results = []
    for index, (name, system, options) in enumerate(STUDIED):
        results.append(trials(system, options, range(index * runs, (index + 1) * runs)))
        print(table_row(name, results[-1]), flush=True)
    print(table_row("All (target: about 95%)", np.concatenate(results)))
    samples = [
        column[~np.isnan(column)] for rows in (*results, np.concatenate(results)) for column in rows.T[:3]
    ]
    samples = [each for each in samples if len(each)]
    missed = sum(each.sum() < fewest_to_hold(len(each), checks=len(samples)) for each in samples)
    print(
        f"\n{missed} of these {len(samples)} figures are further below 95% than chance explains (target: 0)."
    )
    raise SystemExit(1 if missed else 0)


if __name__ == "__main__":
    main()
