"""`slow_profile` against each node's chain carried round the cycle, on seeded pools."""

import numpy as np

from solver import evaluate
from solver.interface import Question
from solver.methods import choose_method
from tests.solver.pool.periodic_chain import periodic_figures, profiled_pool

POOLS = 200


def outcome(system):
    report, (mean, loss) = evaluate(system, method="slow_profile"), periodic_figures(system)
    is_taken = choose_method(system, Question()).name == "slow_profile"
    in_loss = abs(report.loss_probability - loss) / max(loss, 1e-6)
    return is_taken, abs(report.mean_response_time / mean - 1), report.error_estimate, in_loss


def main():
    taken, errors, estimates, in_loss = np.array([outcome(profiled_pool(seed)) for seed in range(POOLS)]).T
    taken = taken > 0
    print(f"- `auto` takes `slow_profile` for {taken.sum()} of {POOLS} pools.")
    print(f"- There the mean is at worst {errors[taken].max():.2%} out; the loss {in_loss[taken].max():.2%}.")
    print(f"- Over all of them, the error of the mean is at most {(errors / estimates).max():.2f} estimates.")


if __name__ == "__main__":
    main()
