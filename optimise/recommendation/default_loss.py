"""The default limit on loss: about that of the plain set-up that loses least.

Rules differ in loss far more than weights do, so one set-up sets the limit for them all.
"""

import math
from collections.abc import Iterable
from dataclasses import dataclass

import numpy as np

from optimise.simulated.constraints import FAR, Constraint, logarithms
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.samples import Sample
from optimise.simulated.scenarios import WITH_OUTAGES, Scenario
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.system import System

# One set-up loses more than another if it loses a tenth more, and also a tenth of what 99.99% allows.
_SPARE_SHARE, _SPARE_LOSS = 0.1, 1e-5
# A search uses only half of that allowance, so that a fresh run agrees with it.
_SPENT_IN_SEARCH = 0.5
# A slower default may lose little only because it starves a large node that fails.
_QUICK_DEFAULT = 1.1


def loses_more(sample: Sample, other: Sample) -> bool:
    return bool(sample.values["loss"] > _allowed(other) + 2 * sample.error_beside("loss", other))


def least_lossy(by_capacity: Iterable[Sample], defaults: Iterable[Sample], measure: Measure) -> Sample | None:
    """Of every rule at capacity weights, and of the defaults that are nearly the quickest."""
    defaults = list(defaults)
    quickest = min((each.values[measure] for each in defaults), default=math.inf)
    quick = [each for each in defaults if each.values[measure] <= _QUICK_DEFAULT * quickest]
    return min([*by_capacity, *quick], key=lambda each: each.values["loss"], default=None)


@dataclass(frozen=True, eq=False)
class DefaultLossLimit(Constraint):
    reference: System

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(system, WITH_OUTAGES), (self.reference, WITH_OUTAGES)]

    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        sample, reference = evaluator.samples(self.needs(system))
        if sample is None or reference is None:
            return np.array([FAR if sample is None else -1.0])
        bound = _allowed(reference, _SPENT_IN_SEARCH if with_margin else 1.0)
        bound += sample.error_beside("loss", reference)
        return np.maximum(logarithms(np.array([sample.values["loss"] / bound])), -1.0)


def _allowed(reference: Sample, part: float = 1.0) -> float:
    return reference.values["loss"] * (1 + part * _SPARE_SHARE) + part * _SPARE_LOSS
