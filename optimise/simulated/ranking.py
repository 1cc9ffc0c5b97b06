"""Which of several set-ups is best, by one evaluator.

The merit of a set-up is log(objective) + PENALTY max(0, its largest excess), and lower is better: an exact
penalty (Nocedal and Wright, Numerical Optimization, section 17.2).
"""

import math
from collections.abc import Sequence

import numpy as np

from optimise.search.objective import NEGLIGIBLE_LOSS
from optimise.simulated.constraints import Constraint
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.scenarios import USUAL
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.system import System

# Exceeding a bound by 1% is taken never to be worth a gain of 20%.
PENALTY = 20.0
# Among weights that lose the same, the quicker win.
_PULL_OF_MEAN_ON_LOSS = 0.01
# Each of these costs a simulation for every point that a model is fitted to.
_MOST_WATCHED = 3


class Ranking:
    """A constraint costs a trial, so it is tried only on a set-up that would otherwise win."""

    def __init__(
        self,
        evaluator: Evaluator,
        measure: Measure,
        constraints: Sequence[Constraint],
        broken: list[Constraint],
        *,
        trusts_holder: bool = False,
    ) -> None:
        """`broken` holds the constraints lately seen to be broken, latest first, and is kept up to date.

        With `trusts_holder`, the holder in `best` is taken to meet the others still.
        """
        self._trusts_holder = trusts_holder
        self.evaluator, self._measure = evaluator, measure
        self._constraints, self._broken = constraints, broken

    def costs(self, systems: Sequence[System]) -> Floats:
        """The logarithm of each one's objective; infinite where it has no figures."""
        costs = []
        for sample in self.evaluator.samples([(each, USUAL) for each in systems]):
            if sample is None:
                costs.append(math.inf)
            elif self._measure == "loss":
                loss, mean = sample.values["loss"] + NEGLIGIBLE_LOSS, sample.values["mean"]
                costs.append(math.log(loss) + _PULL_OF_MEAN_ON_LOSS * math.log(mean))
            else:
                costs.append(math.log(max(sample.values[self._measure], 1e-300)))
        return np.array(costs)

    def error(self, system: System, other: System) -> float:
        """The standard error of the difference in cost."""
        first, second = self.evaluator.samples([(system, USUAL), (other, USUAL)])
        return first.relative_error(self._measure, second) if first and second else 0.0

    def watched_excesses(self, systems: Sequence[System]) -> Floats:
        """Systems by excesses, of the constraints that are free to try or were lately broken."""
        free = self._free(systems[0])
        watched = free + [each for each in self._broken if each not in free][:_MOST_WATCHED]
        self.evaluator.samples(
            [need for each in watched for system in systems for need in each.needs(system)]
        )
        return np.array(
            [np.concatenate([[], *(self._excesses(each, system) for each in watched)]) for system in systems]
        )

    def known_excess(self, system: System) -> float:
        """As `excess`, for a set-up that has been tried before: only what is free or was broken counts."""
        constraints = [*self._free(system), *self._broken]
        self.evaluator.samples([need for each in constraints for need in each.needs(system)])
        return max([0.0, *(float(self._excesses(each, system).max()) for each in constraints)])

    def excess(self, system: System, enough: float = math.inf) -> float:
        """The largest excess, or 0; or the first that is found above `enough`."""
        largest, worst = 0.0, None
        others = [each for each in self._constraints if each not in self._broken]
        for batch in [*([each] for each in self._broken), others]:
            self.evaluator.samples([need for each in batch for need in each.needs(system)])
            for constraint in batch:
                if (excess := float(self._excesses(constraint, system).max())) > largest:
                    largest, worst = excess, constraint
            if largest > enough:
                break
        if worst is not None:
            self._broken[:] = [worst, *(each for each in self._broken if each is not worst)]
        return largest

    def best(
        self, holder: System, rivals: Sequence[System], *, errors: float = 0.0, penalty: float = PENALTY
    ) -> System:
        """`holder`, unless a rival's merit is lower by more than so many standard errors."""
        costs = self.costs([holder, *rivals])
        handicapped = costs[1:] + [errors * self.error(each, holder) for each in rivals]
        excess = self.known_excess if self._trusts_holder else self.excess
        best, least = holder, costs[0] + (penalty * excess(holder) if costs[0] < math.inf else 0.0)
        for at in np.argsort(handicapped, kind="stable"):
            if not handicapped[at] < least:
                break
            merit = handicapped[at] + penalty * self.excess(rivals[at], (least - handicapped[at]) / penalty)
            if merit < least:
                best, least = rivals[at], merit
        return best

    def _free(self, system: System) -> list[Constraint]:
        """Those that need no run beside the cost's."""
        settled = self.evaluator.settled
        return [
            each
            for each in self._constraints
            if all(settled(at) == settled(USUAL) for _, at in each.needs(system))
        ]

    def _excesses(self, constraint: Constraint, system: System) -> Floats:
        return constraint.excesses(self.evaluator, system, with_margin=True)
