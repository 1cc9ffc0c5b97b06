"""What a fleet has to meet."""

import math
from dataclasses import dataclass

from optimise.request import Request
from solver.errors import Invalid

MAX_SURGE = 100.0
# With a target on time and no `max_loss`, load may cost this share of the jobs, as in `headroom`.
_LOSS_TO_LOAD = 0.01
# A target of no loss at all is taken as this.
NO_LOSS = 1e-12


@dataclass(frozen=True)
class Goal:
    request: Request
    target: float
    surge: float
    max_loss: float

    @classmethod
    def of(cls, request: Request, target: float, surge: float) -> "Goal":
        """Raises `Invalid` if the target or the surge is out of range."""
        measure = request.measure
        if measure == "loss" and not 0 <= target < 1:
            raise Invalid(f"A target on loss must be 0 or more and below 1, not {target:g}.", field="target")
        if measure != "loss" and not 0 < target < math.inf:
            raise Invalid(f"target must be a finite time above 0, not {target:g}.", field="target")
        if not 1 <= surge <= MAX_SURGE:
            raise Invalid(f"surge must be from 1 to {MAX_SURGE:g}, as in 1.25, not {surge:g}.", field="surge")
        max_loss = request.max_loss
        if measure == "loss":
            target = max_loss = max(min(target, 1.0 if max_loss is None else max_loss), NO_LOSS)
        elif max_loss is None:
            max_loss = _LOSS_TO_LOAD if measure == "mean" else min(_LOSS_TO_LOAD, 1 - float(measure) / 100)
        return cls(request, target, surge, max(max_loss, NO_LOSS))


@dataclass(frozen=True)
class Correction:
    """The factors by which the model's objective and loss are multiplied to agree with a closer look."""

    value: float = 1.0
    loss: float = 1.0
