"""What `recommend` gains over the best stock set-up on seeded pools, and whether its promise holds.

Both are measured afresh, in runs on other random numbers than any that it saw. An outage is a pool with that
node taken out. A promise counts as broken if it is missed by more than the half-width of that measurement.
"""

import sys
from dataclasses import replace
from functools import partial

import numpy as np

from benchmarks.timing import timed
from optimise.recommendation import RULES, recommend
from optimise.simulated.plans import plan_for
from optimise.simulated.scenarios import USUAL
from solver.simulation.trials import run_trial
from tests.optimise.simulated.real_pools import real_pool

SURGE, JOBS = 1.25, 300_000


def without(system, index):
    stage = system.stages[0]
    nodes = [replace(node, failure_rate=0) for at, node in enumerate(stage.nodes) if at != index]
    return replace(system, stages=(replace(stage, nodes=tuple(nodes)),))


def trials(*systems):
    plan = plan_for(systems[0], USUAL, seed=3000, jobs=JOBS, replications=16)
    return [run_trial(each, plan) for each in systems]


def excess(ours, theirs, measure, factor):
    """By how much one figure passes `factor` times the other, less the half-width of that."""
    differences = ours.replicates(measure) - factor * theirs.replicates(measure)
    return ours.value(measure) - factor * theirs.value(measure) - 2.13 * np.std(differences, ddof=1) / 4


def promise(chosen):
    """The greatest slowdown beside capacity weights, and whether the promise is broken."""
    by_capacity = chosen.with_weights([node.capacity for node in chosen.nodes])
    pairs = [[each.with_traffic(SURGE) for each in (by_capacity, chosen)]]
    pairs += [[without(each, at) for each in (by_capacity, chosen)] for at in range(len(chosen.nodes))]
    slowdown, is_broken = 0.0, False
    for pair in pairs:
        theirs, ours = trials(*pair)
        if not theirs.overloaded:
            slowdown = max(slowdown, ours.value("mean") / theirs.value("mean"))
            is_broken |= ours.overloaded or excess(ours, theirs, "mean", 1.1) > 0
            is_broken |= excess(ours, theirs, "loss", 1.0) > 1e-12
    return slowdown, is_broken


def main(pools=50, first=0, precision_percent=3):
    """At the default precision of 1% a pool takes about a minute."""
    gains, slowdowns, broken, stock = [], [], 0, 0
    for seed in range(first, first + pools):
        system = real_pool(seed, dispatch="round_robin")
        # Every other pool is behind a balancer that has no first_free.
        rules = [rule for rule in RULES if seed // 6 % 2 or rule != "first_free"]
        seconds, answer = timed(partial(recommend, system, rules=rules, precision=precision_percent / 100))
        chosen = system.with_pool_fields(dispatch=answer.dispatch).with_weights(answer.chosen.weights)
        ours, *others = trials(chosen, *(system.with_pool_fields(dispatch=rule) for rule in rules))
        gains.append(1 - ours.value("mean") / min(each.value("mean") for each in others))
        slowdown, is_broken = promise(chosen)
        slowdowns.append(slowdown)
        broken, stock = broken + is_broken, stock + answer.is_stock
        print(
            f"{seed:3} {len(system.nodes)} nodes {seconds:5.1f} s {answer.dispatch:17}"
            f" {answer.chosen.weighting:8} gain {gains[-1]:+6.1%}"
            f"  at worst {slowdown:4.2f} of capacity weights{'  BROKEN' * bool(is_broken)}",
            flush=True,
        )
    low, median, high = np.percentile(gains, [0, 50, 100])
    print(f"Gain over the quickest stock set-up: median {median:.1%}, from {low:.1%} to {high:.1%}.")
    print(f"Stock advised for {stock}. Promise broken on {broken} of {pools}; at worst {max(slowdowns):.3f}.")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
