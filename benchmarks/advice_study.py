"""The advice against a long search on simulation under the same safety check, on seeded pools.

The long search knows nothing of the analysis. Under every rule it draws weights at many scales about
capacity, keeps the quickest that pass the check of recommend_study.py, and breeds from them in ever longer
runs. One long run of both answers, on fresh random numbers, gives the gap.
"""

import sys

import numpy as np

from benchmarks.recommend_study import REPLICATIONS, advised, checked, trials
from optimise.simulated.scenarios import BETWEEN_OUTAGES, WITH_OUTAGES

DRAWN_A_RULE = 30
# Each generation's jobs a trial, the set-ups that it keeps, and the children of each with their spread.
GENERATIONS = ((20_000, 5, 6, 0.4), (60_000, 4, 5, 0.15), (200_000, 2, 0, 0))
CHECK_JOBS, FINAL_JOBS, MOST_CHECKED = 40_000, 1_500_000, 40
MOST_GAP = 0.02


def first_generation(system, rules, random):
    capacity, rate = np.array([(node.capacity, node.service_rate) for node in system.nodes]).T
    for rule in rules:
        for _ in range(DRAWN_A_RULE):
            noise = random.choice([0.05, 0.2, 0.6]) * random.normal(size=len(rate))
            weights = capacity * rate ** random.uniform(-1, 3) * np.exp(noise)
            yield system.with_pool_fields(dispatch=rule).with_weights(
                np.maximum(weights, weights.max() / 250)
            )


def is_safe(system, jobs):
    return not any(is_broken for *_, is_broken in checked(system, jobs, quantile=0))


def long_search(system, rules, random):
    """The set-ups that are left, the quickest first."""
    population = list(first_generation(system, rules, random))
    for generation, (jobs, count, children, spread) in enumerate(GENERATIONS):
        runs = trials(population, BETWEEN_OUTAGES, jobs, seed=1000 + generation)
        means = [each.value("mean") if each.is_measured else np.inf for each in runs]
        kept = []
        for at in np.argsort(means)[: None if generation == 0 else MOST_CHECKED]:
            if len(kept) < count and means[at] < np.inf and is_safe(population[at], max(jobs, CHECK_JOBS)):
                kept.append(population[at])
        population = kept + [
            each.with_weights(each.stages[0].weights * np.exp(spread * random.normal(size=len(each.nodes))))
            for each in kept
            for _ in range(children)
        ]
        if not population:
            break
    return population


def main(pools=20, first=0):
    gaps, misses = [], 0
    for seed in range(first, first + pools):
        system, rules, answer, chosen, _ = advised(seed)
        rivals = long_search(system, rules, np.random.default_rng(seed))
        ours, *others = trials([chosen, *rivals], WITH_OUTAGES, FINAL_JOBS, seed=2000)
        # By default the advice gives up time rather than lose a tenth more jobs.
        fair = [
            (each.value("mean"), at)
            for at, each in enumerate(others)
            if each.is_measured and each.value("loss") <= 1.1 * ours.value("loss") + 1e-5
        ]
        if not fair:
            print(f"{seed:3} {answer.dispatch:17} The long search found nothing safe that loses as little.")
            continue
        mean, at = min(fair)
        excesses = (ours.replicates("mean") - others[at].replicates("mean")) / mean
        gap, doubt = excesses.mean(), 2.4 * excesses.std(ddof=1) / REPLICATIONS**0.5
        gaps.append(gap)
        misses += gap - doubt > MOST_GAP
        print(
            f"{seed:3} {answer.dispatch:17} against {rivals[at].stages[0].dispatch:17}",
            f"{gap:+6.1%} +- {doubt:.1%}",
            flush=True,
        )
    within = sum(gap <= MOST_GAP for gap in gaps)
    print(f"{within} of {len(gaps)} within 2%; median {np.median(gaps):+.1%}, worst {max(gaps):+.1%}.")
    print(f"{misses} are more than 2% slower beyond the interval.")
    return not misses


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
