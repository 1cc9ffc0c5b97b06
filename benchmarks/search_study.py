"""The search on simulation against a long brute-force search, on seeded pools.

The brute force knows nothing of the search. It tries every order under first_free. Otherwise it draws 200
sets of weights at every scale about capacity, and breeds from the best in ever longer runs. One long run of
both answers, on fresh random numbers, gives the gap.
"""

import sys
from itertools import permutations

import numpy as np

from benchmarks.timing import timed
from optimise import optimise
from optimise.networks.objective import all_weights
from optimise.simulated.plans import plan_for
from optimise.simulated.scenarios import Scenario
from solver.simulation.trials import plan_trials, run_trial
from tests.optimise.simulated.real_pools import real_pool

# Each generation's jobs a trial, the weights that it keeps, and the children of each with their spread.
GENERATIONS = ((24_000, 10, 4, 0.4), (80_000, 6, 4, 0.15), (250_000, 3, 4, 0.05), (800_000, 1, 0, 0))
# The two answers are compared in ever longer runs, until the gap is known this well.
COMPARISON_JOBS, MOST_DOUBT = (3_000_000, 12_000_000, 48_000_000), 0.005


def first_generation(system, random):
    count, capacity = len(system.nodes), np.array([node.capacity for node in system.nodes])
    if system.stages[0].dispatch == "first_free":
        orders = (order for used in range(1, count + 1) for order in permutations(range(count), used))
        return [np.bincount(order, np.arange(len(order), 0, -1), count) for order in orders]
    spreads = random.choice([0.1, 0.3, 1, 2], (200, 1))
    drawn = (
        capacity * np.exp(spreads * random.normal(size=(200, count))) * (random.random((200, count)) > 0.1)
    )
    return [capacity, *(each for each in drawn if each.any())]


def brute_force(system, measure, seed):
    """As the search does by default, it loses no more than capacity weights."""
    random = np.random.default_rng(seed)
    population, percentiles = first_generation(system, random), [] if measure == "mean" else [measure]
    by_capacity = system.with_weights([node.capacity for node in system.nodes])
    for generation, (jobs, kept, children, spread) in enumerate(GENERATIONS):
        # Rare outages would be most of the cost of the first, rough generation.
        scenario = Scenario(rare_outages=generation > 0)
        plan = plan_for(by_capacity, scenario, seed=1000 + generation, jobs=jobs, replications=4)
        usual = run_trial(by_capacity, plan, percentiles=percentiles).value("loss")
        trials = [run_trial(system.with_weights(each), plan, percentiles=percentiles) for each in population]
        ranks = [(each.value("loss") > usual * 1.001 + 1e-13, each.value(measure)) for each in trials]
        population = [population[at] for at in sorted(range(len(ranks)), key=ranks.__getitem__)[:kept]]
        if system.stages[0].dispatch != "first_free":
            bred = np.repeat(population, children, axis=0)
            population += list(bred * np.exp(spread * random.normal(size=bred.shape)))
        population.append(all_weights(by_capacity))
    return population[0]


def compared(found, other, measure):
    """The share by which the first's figure is the higher, and two standard errors of that."""
    for jobs in COMPARISON_JOBS:
        plan = plan_trials(found, seed=2000, jobs=jobs, replications=16)
        ours, theirs = (run_trial(each, plan, percentiles=(99,)) for each in (found, other))
        excesses = (ours.replicates(measure) - theirs.replicates(measure)) / theirs.value(measure)
        if (doubt := excesses.std(ddof=1) / 2) < MOST_DOUBT:
            break
    return excesses.mean(), doubt


def main(pools=20, first=0):
    gaps = []
    for seed in range(first, first + pools):
        system, (objective, measure) = real_pool(seed), ("p99", 99) if seed % 4 == 3 else ("mean", "mean")
        seconds, report = timed(lambda: optimise(system, objective=objective))  # noqa: B023
        found = system.with_weights([node.weight for node in report.nodes])
        other = system.with_weights(brute_force(system, measure, seed))
        gap, doubt = compared(found, other, measure)
        gaps.append(gap)
        print(
            f"{seed:3} {system.stages[0].dispatch:17} {len(system.nodes)} nodes {objective:4}"
            f" {seconds:5.1f} s  gain over capacity {report.baselines['capacity'].gain:6.1%}"
            f"  above brute force {gaps[-1]:+6.1%} +- {doubt:.1%}",
            flush=True,
        )
    within = sum(gap <= 0.02 for gap in gaps)
    print(f"{within} of {len(gaps)} within 2%; median {np.median(gaps):+.2%}, worst {max(gaps):+.2%}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
