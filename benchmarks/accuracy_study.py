"""Every approximation for pools against `exact`, on seeded pools. It redraws docs/images/accuracy.png."""

from functools import partial
from pathlib import Path

import numpy as np
from matplotlib.figure import Figure

from benchmarks.timing import timed
from optimise import optimise
from optimise.pools.objective import PoolObjective
from optimise.search.gradient import gradient_search
from optimise.search.objective import Evaluations, Goal
from optimise.search.stationarity import SMALLEST_WEIGHT
from optimise.weights import as_reported
from solver import evaluate
from solver.pool.exact.method import Exact
from solver.pool.groups import Groups
from solver.pool.solution import PoolSolution
from solver.progress import ignore_progress
from tests.random_pools import busy_pool, priority_pool, random_pool

POOLS, HARDER_POOLS = 210, 70
METHODS = {
    "two_state": {"method": "two_state"},
    "three_state": {"method": "three_state"},
    "lumped": {"method": "lumped"},
    "lumped, expanded": {"method": "lumped", "expand": True},
    "reduced": {"method": "reduced"},
}
PLOT = Path(__file__).parents[1] / "docs" / "images" / "accuracy.png"


def exact_optimum(system, near):
    """Past 8 nodes a whole exact search takes minutes, so it starts from `near`."""
    if len(system.nodes) <= 8:
        return optimise(system, method="exact").mean_response_time
    groups, goal = Groups.of(near.stages[0]), Goal("mean")
    solve = partial(PoolSolution, Exact(groups), system.arrival_rate)
    objective = PoolObjective(groups, system.arrival_rate, solve, Evaluations(ignore_progress))
    start = objective(np.maximum(groups.weights, SMALLEST_WEIGHT))
    return gradient_search(objective, goal, start, accuracy=1e-6).point.value("mean")


def optimum_gap(system):
    found = as_reported(system, optimise(system, method="reduced"))
    return evaluate(found, method="exact").mean_response_time / exact_optimum(system, found) - 1


def compare(systems, methods):
    """For each method, a row a pool: relative error, error estimate and seconds."""
    rows = {name: [] for name in ("exact", *methods)}
    for system in systems:
        seconds, exact = timed(partial(evaluate, system, method="exact"))
        rows["exact"].append((0.0, 0.0, seconds))
        for name in methods:
            seconds, report = timed(partial(evaluate, system, **METHODS[name]))
            error = abs(report.mean_response_time / exact.mean_response_time - 1)
            rows[name].append((error, report.error_estimate or 0.0, seconds))
    return {name: np.array(each).T for name, each in rows.items()}


def draw(results):
    figure = Figure(figsize=(8.5, 4), layout="constrained")
    axes = figure.subplots()
    for name in METHODS:
        errors, _, seconds = results[name]
        style = "--" if name == "three_state" else "-"  # It nearly hides two_state.
        axes.ecdf(np.maximum(errors, 1e-10), linestyle=style, label=f"{name} ({1e3 * seconds.mean():.0f} ms)")
    axes.axvline(1e-3, color="grey", linestyle=":")
    axes.set(
        xscale="log", xlim=(1e-9, 1), xlabel="Relative error of the mean", ylabel="Share of pools within it"
    )
    figure.legend(
        title=f"Mean cost (exact: {1e3 * results['exact'][2].mean():.0f} ms)", loc="outside right center"
    )
    figure.savefig(PLOT, dpi=100)


def percent(share):
    return np.format_float_positional(100 * share, precision=2, fractional=False, trim="-") + "%"


def check_reduced(label, errors, estimates):
    honest = (errors <= 3 * estimates) | (errors < 1e-5)
    print(
        f"- {len(errors)} {label}: `reduced` is within 0.1% on {np.mean(errors <= 1e-3):.1%} "
        f"(target 95%), at worst {percent(errors.max())} (target 1%); "
        f"within 3 error estimates or 1e-5 on {honest.mean():.1%} (target 99%)."
    )


def main():
    systems = [random_pool(seed, size=4 + seed % 7) for seed in range(1000, 1000 + POOLS)]
    results = compare(systems, METHODS)
    draw(results)
    ten = [len(system.nodes) == 10 for system in systems]
    print(
        "| Method | Median error | 95th percentile | Worst | Mean time at 10 nodes |\n|---|---|---|---|---|"
    )
    for name, (errors, _, seconds) in results.items():
        spread = " | ".join(percent(each) for each in np.quantile(errors, [0.5, 0.95, 1]))
        print(f"| `{name}` | {spread} | {1e3 * seconds[ten].mean():,.0f} ms |")
    print()
    check_reduced("random pools", *results["reduced"][:2])
    for label, pool in ("busy pools", busy_pool), ("pools with weights many decades apart", priority_pool):
        harder = [pool(seed, size=4 + seed % 7) for seed in range(2000, 2000 + HARDER_POOLS)]
        check_reduced(label, *compare(harder, ["reduced"])["reduced"][:2])
    gaps = np.array([optimum_gap(system) for system in systems])
    print(
        f"- The optimum of `reduced`, evaluated exactly, is at worst {percent(gaps.max())} "
        f"above the exact one, and within 0.05% on {np.mean(gaps <= 5e-4):.1%} (target: all)."
    )


if __name__ == "__main__":
    main()
