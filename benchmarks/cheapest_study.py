"""`cheapest` on seeded problems, against trying every fleet, and against sizing by 70% load.

Under random dispatch every fleet is optimised exactly. Under the other rules every fleet is simulated at
several weightings, briefly and then at length, and must meet the target with its half-width to spare.
Each answer is then simulated afresh, on other random numbers than any that it saw.
"""

import math
import sys
from functools import partial

import numpy as np

from benchmarks.timing import timed
from optimise.fleets.course import cheapest
from optimise.limits import Limits
from optimise.request import Request, measure_of, value_in
from solver import Unstable
from solver.margin import margin
from solver.simulation import simulate
from solver.simulation.trials import plan_trials, run_trial
from tests.optimise.fleets.problems import cheapest_of_all, fleet_of, meets_exactly, seeded_problem

HABIT, MOST_EXCESS = 0.7, 0.01
BRIEF, LONG = 60_000, 3_000_000


def weightings(fleet):
    speeds, rates = np.array([(node.speed, node.service_rate) for node in fleet.nodes]).T
    if fleet.stages[0].dispatch == "first_free":
        return [fleet.with_weights(rates)]
    powers = (0, 0.25, 0.5) if fleet.stages[0].dispatch == "round_robin" else (0, 1, 2)
    every = [*(speeds * rates**power for power in powers), np.ones(len(speeds))]
    return [fleet.with_weights(each) for each in np.unique([each / each.max() for each in every], axis=0)]


def meets_in_simulation(fleet, objective, target, survive):
    measure = measure_of(objective)
    percentiles = () if measure == "mean" else (measure,)
    for weighted in weightings(fleet):
        limits = margin(weighted)
        if (
            limits.max_arrival_rate_one_down if survive else limits.max_arrival_rate
        ) < 1.001 * fleet.arrival_rate:
            continue
        for jobs, half_widths in ((BRIEF, -1.5), (LONG, 1)):
            trial = run_trial(weighted, plan_trials(weighted, seed=77, jobs=jobs), percentiles=percentiles)
            if not (
                trial.is_measured and trial.value(measure) + half_widths * trial.half_width(measure) <= target
            ):
                break
        else:
            return True
    return False


def afresh(fleet, objective):
    """The objective in a long simulation, and its half-width."""
    measure = measure_of(objective)
    try:
        report = simulate(fleet, seed=9000, precision=0.003, percentiles=(99,), max_jobs=12_000_000)
    except Unstable:
        return math.inf, 0.0
    width = report.half_width_95 if measure == "mean" else report.run.percentile_half_widths_95["p99"]
    return value_in(report, measure), width


def by_habit(system):
    """The cheapest fleet of one kind that is at most 70% loaded, whatever the ranges."""
    counts = np.diag([math.ceil(system.arrival_rate / (HABIT * node.speed)) for node in system.nodes])
    return fleet_of(system, min(counts, key=lambda each: each @ [node.cost for node in system.nodes]))


def main(problems=30, first=0):
    excesses, savings, missed, habit_misses = [], [], 0, []
    for seed in range(first, first + problems):
        system, options = seeded_problem(seed)
        objective, target, survive = options.values()
        request = Request(objective=objective, limits=Limits(survive=survive))
        seconds, answer = timed(partial(cheapest, system, request, target=target))
        meets = meets_exactly if system.stages[0].dispatch == "random" else meets_in_simulation
        excesses.append(answer.cost / cheapest_of_all(system, partial(meets, **options)) - 1)
        chosen = fleet_of(system, answer.counts.values()).with_weights([node.weight for node in answer.nodes])
        value, width = afresh(chosen, objective)
        # An exact answer may lie on the target, where a simulation can only agree within its interval.
        missed += value - width > target
        habit = by_habit(system)
        savings.append(1 - answer.cost / sum(node.cost for node in habit.nodes))
        lasts = not survive or margin(habit).max_arrival_rate_one_down > system.arrival_rate
        habit_misses.append(not lasts or afresh(habit, objective)[0] > target)
        print(
            f"{seed:3} {system.stages[0].dispatch:17} {objective:4} {seconds:5.1f} s"
            f" {list(answer.counts.values())} over every fleet {excesses[-1]:+.1%},"
            f" afresh {value / target:.3f} +/- {width / target:.3f} of the target,"
            f" saving over the habit {savings[-1]:+.1%}{', which misses' * habit_misses[-1]}",
            flush=True,
        )
    within = sum(each <= MOST_EXCESS for each in excesses)
    print(f"Within 1% of trying every fleet: {within} of {problems}; at worst {max(excesses):+.1%}.")
    print(f"A fresh simulation misses the target on {missed}.")
    print(f"Sizing by {HABIT:.0%} load misses the target or the outage on {sum(habit_misses)}.")
    kept = [saving for saving, misses in zip(savings, habit_misses, strict=True) if not misses] or [math.nan]
    print(
        f"Median saving over it: {np.median(savings):.1%}; where it meets the target, {np.median(kept):.1%}."
    )
    return within < problems or missed > 0


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
