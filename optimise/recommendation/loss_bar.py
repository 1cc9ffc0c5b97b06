"""How much the advice may lose where the user has not said: about what a thrifty, plain set-up does.

Rules differ in loss far more than weights do, so one set-up is the bar for them all.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from optimise.simulated.constraints import FAR, Constraint, logarithms
from optimise.simulated.experiment import Experiment, Sample
from optimise.simulated.scenarios import WITH_OUTAGES, Scenario
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.system import System

# One set-up loses more than another if it loses a tenth more, and also a tenth of what 99.99% allows.
_SPARE_SHARE, _SPARE_LOSS = 0.1, 1e-5
# A search keeps half of that in hand, so that a fresh run agrees with it.
_SPENT_IN_SEARCH = 0.5
# A slower stock set-up may lose little only because it starves a large node that fails.
_QUICK_STOCK = 1.1


def loses_more(sample: Sample, other: Sample) -> bool:
    return sample.values["loss"] > _allowed(other) + 2 * sample.error_beside("loss", other)


def bar_among(by_capacity: Iterable[Sample], stock: Iterable[Sample], measure: Measure) -> Sample | None:
    """The thriftiest of every rule at capacity weights, and of the stock set-ups that are nearly quickest."""
    stock = list(stock)
    quickest = min((each.values[measure] for each in stock), default=math.inf)
    quick = [each for each in stock if each.values[measure] <= _QUICK_STOCK * quickest]
    return min([*by_capacity, *quick], key=lambda each: each.values["loss"], default=None)


@dataclass(frozen=True, eq=False)
class LossBar(Constraint):
    reference: System

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(system, WITH_OUTAGES), (self.reference, WITH_OUTAGES)]

    def excesses(self, experiment: Experiment, system: System, *, with_margin: bool) -> Floats:
        sample, bar = experiment.samples(self.needs(system))
        if sample is None or bar is None:
            return np.array([FAR if sample is None else -1.0])
        bound = _allowed(bar, _SPENT_IN_SEARCH if with_margin else 1.0) + sample.error_beside("loss", bar)
        return np.maximum(logarithms(np.array([sample.values["loss"] / bound])), -1.0)


def _allowed(bar: Sample, part: float = 1.0) -> float:
    return bar.values["loss"] * (1 + part * _SPARE_SHARE) + part * _SPARE_LOSS
