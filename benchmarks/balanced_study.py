"""The analysis of dispatch rules against simulation, on seeded pools that it was not fitted to."""

import sys

import numpy as np

from benchmarks.timing import timed
from solver import Unstable, Unsupported
from solver.balanced.analysis import estimate
from solver.balanced.answer import TRUSTED_ERROR, TRUSTED_PERCENTILE_ERROR
from solver.interface import Question
from solver.methods import choose_method
from solver.simulation import simulate
from tests.solver.balanced.pools import seeded_pool

JOBS = 12_000_000


def main(pools=100, first=0):
    rows = []
    for seed in range(first, first + pools):
        system = seeded_pool(seed)
        seconds, answer = timed(lambda system=system: estimate(system, (99,)), 2)
        is_taken = choose_method(system, Question(percentiles=(99,))).name == "balanced"
        try:
            truth = simulate(system, seed=1, precision=0.005, percentiles=(99,), max_jobs=JOBS)
            errors = (
                answer.mean / truth.mean_response_time - 1,
                answer.percentiles[99] / truth.percentiles["p99"] - 1,
            )
        except (Unstable, Unsupported) as refusal:
            print(f"{seed:3} was not simulated: {refusal.code}", flush=True)
            if not is_taken:
                continue
            errors = np.inf, np.inf
        else:
            if truth.error_estimate is None:  # As when the run was too short to sample the rare outages.
                print(f"{seed:3} has a simulation whose interval cannot be trusted", flush=True)
                if not is_taken:
                    continue
        rows.append((*map(abs, errors), is_taken, answer.is_trusted, seconds))
        stage = system.stages[0]
        print(
            f"{seed:3} {stage.dispatch:17} {stage.balancer:7} mean {errors[0]:+7.1%} p99 {errors[1]:+7.1%}"
            f" estimated {answer.error:6.1%} {answer.percentile_error:6.1%}{'  auto' * is_taken}",
            flush=True,
        )
    means, tails, taken, trusted, seconds = np.array(rows).T
    for name, chosen in (("auto takes", taken > 0), ("trusted", trusted > 0), ("not trusted", trusted == 0)):
        if chosen.any():
            mean, tail = (
                f"median {np.median(e[chosen]):.1%}, worst {e[chosen].max():.1%}" for e in (means, tails)
            )
            print(f"{name}: {chosen.sum()} of {pools}. Error in the mean: {mean}. In p99: {tail}.")
    print(f"Median time {1e3 * np.median(seconds):.1f} ms.")
    return ((taken > 0) & ((means > TRUSTED_ERROR) | (tails > TRUSTED_PERCENTILE_ERROR))).any()


if __name__ == "__main__":
    sys.exit(int(main(*map(int, sys.argv[1:]))))
