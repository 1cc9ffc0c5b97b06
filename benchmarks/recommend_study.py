"""What `recommend` gains over the best default on seeded pools, and whether its safety check holds.

Both are measured by simulation, on other random numbers than any that it saw, and with none of its own code
for the check. An outage is a pool with that node taken out, and each node is slowed in turn. A check counts
as broken if it is missed by more than the half-width of that measurement.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.timing import timed
from optimise.recommendation import RULES, recommend
from optimise.simulated.plans import plan_for
from optimise.simulated.scenarios import BETWEEN_OUTAGES, WITH_OUTAGES
from solver.simulation.trials import run_trial
from tests.optimise.simulated.real_pools import real_pool

SURGE, SLOW_NODE, MOST_SLOWDOWN = 1.25, 0.5, 1.1
JOBS, REPLICATIONS = 250_000, 8
# Student's quantile for a one-sided 99.9%, since a study makes several hundred checks.
QUANTILE = 4.8


def advised(seed):
    """The pool, its rules, the answer and its seconds. Every other six are behind nginx: no first_free."""
    system = real_pool(seed, dispatch="round_robin")
    rules = [rule for rule in RULES if seed // 6 % 2 or rule != "first_free"]
    seconds, answer = timed(partial(recommend, system, rules=rules))
    chosen = system.with_pool_fields(dispatch=answer.dispatch).with_weights(answer.chosen.weights)
    return system, rules, answer, chosen, seconds


def changed(system, index, share):
    """With no failures, and one node at a share of its speed, or gone."""
    stage = system.stages[0]
    nodes = [
        replace(node.slowed(share) if at == index else node, failure_rate=0)
        for at, node in enumerate(stage.nodes)
        if share or at != index
    ]
    return replace(system, stages=(replace(stage, nodes=tuple(nodes)),))


def trials(systems, scenario=BETWEEN_OUTAGES, jobs=JOBS, seed=3000):
    plan = plan_for(systems[0], scenario, seed=seed, jobs=jobs, replications=REPLICATIONS)
    return [run_trial(each, plan, most_overrun=20) for each in systems]


def excess(ours, theirs, measure, factor, quantile):
    """By how much one figure exceeds `factor` times the other, less so many standard errors of that."""
    differences = ours.replicates(measure) - factor * theirs.replicates(measure)
    return differences.mean() - quantile * np.std(differences, ddof=1) / REPLICATIONS**0.5


def stress_cases(chosen):
    """Each stress, with the reference and the set-up under it."""
    count = len(chosen.nodes)
    by_capacity = chosen.with_weights([node.capacity for node in chosen.nodes])
    plain = chosen.with_pool_fields(dispatch="least_connections").with_weights([1] * count)
    for index in np.argsort(-chosen.stages[0].weights):
        yield "slow", [changed(each, index, SLOW_NODE) for each in (plain, chosen)]
    yield "surge", [each.with_traffic(SURGE) for each in (by_capacity, chosen)]
    for index in range(count):
        yield "outage", [changed(each, index, 0) for each in (by_capacity, chosen)]


def checked(chosen, jobs=JOBS, quantile=QUANTILE):
    """For each case where the reference has figures: the stress, the ratio of means, and whether it broke."""
    for stress, pair in stress_cases(chosen):
        theirs, ours = trials(pair, jobs=jobs)
        if theirs.is_measured and not ours.is_measured:
            yield stress, np.inf, True
        elif theirs.is_measured:
            is_slower = excess(ours, theirs, "mean", MOST_SLOWDOWN, quantile) > 0
            is_broken = is_slower or excess(ours, theirs, "loss", 1.0, quantile) > 1e-12
            yield stress, ours.value("mean") / theirs.value("mean"), is_broken


def main(pools=50, first=0):
    gains, times, slowdowns, broken, unsafe, defaults = [], [], [], 0, 0, 0
    for seed in range(first, first + pools):
        system, rules, answer, chosen, seconds = advised(seed)
        plain = [system.with_pool_fields(dispatch=rule) for rule in rules]
        ours, *others = trials([chosen, *plain], WITH_OUTAGES)
        gains.append(1 - ours.value("mean") / min(each.value("mean") for each in others if each.is_measured))
        cases = list(checked(chosen))
        worst = {
            name: max([0, *(ratio for stress, ratio, _ in cases if stress == name)])
            for name in ("slow", "surge", "outage")
        }
        failures = sorted({stress for stress, _, is_broken in cases if is_broken})
        times.append(seconds)
        slowdowns.append(worst["slow"])
        defaults, unsafe = defaults + answer.is_stock, unsafe + (not answer.chosen.safe)
        broken += bool(failures and answer.chosen.safe)
        print(
            f"{seed:3} {len(system.nodes)} nodes {seconds:4.1f} s {answer.dispatch:17}"
            f" {answer.chosen.weighting:8} {answer.method:10} gain {gains[-1]:+6.1%} ",
            *(f"{name} {ratio:4.2f}" for name, ratio in worst.items()),
            *(f"BROKEN: {each}" for each in failures),
            *(f"(said unsafe: {each})" for each in answer.chosen.unsafe_in),
            flush=True,
        )
    low, median, high = np.percentile(gains, [0, 50, 100])
    print(f"Gain over the quickest default: median {median:.1%}, from {low:.1%} to {high:.1%}.")
    print(f"Defaults advised: {defaults}. Median time {np.median(times):.1f} s, at most {max(times):.1f} s.")
    print(f"The check was broken on {broken} of {pools}, and the answer said that it failed on {unsafe}.")
    print(f"With a slow node, at worst {max(slowdowns):.3f} times plain least connections.")
    return not broken


if __name__ == "__main__":
    sys.exit(not main(*map(int, sys.argv[1:])))
