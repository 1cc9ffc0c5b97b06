"""Whether the pool has changed enough to be solved again. Most of the time it has not."""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from app.steering.estimation import Estimate
from solver.arrays import Indices

Occasion = Literal["new pool", "trial", "all slowed", "drift", "better known"]

# An estimate has drifted once it has moved by both this much and three standard errors.
_LEAST_DRIFT = 0.1
# It is better known once its standard error has shrunk to this part.
_SHARPENING = 0.5
# The pool has slowed as a whole below this part of its speed, unless some node differs by the given factor.
_SLOWED_TOGETHER = 0.75
_APART = 1.5
_TINY = 1e-9


@dataclass(frozen=True)
class Basis:
    """What the pool is solved for."""

    roles: tuple[tuple[str, str | None, str], ...]
    """Each steered node's name, address and role."""
    dispatch: str
    estimate: Estimate
    places: Indices
    """Of the nodes in service, in the estimate."""


def occasion_for(solved: Basis | None, present: Basis) -> Occasion | None:
    if (
        solved is None
        or (_without_trials(solved), solved.dispatch) != (_without_trials(present), present.dispatch)
        or not np.array_equal(solved.places, present.places)
    ):
        return "new pool"
    if solved.roles != present.roles:
        return "trial"
    before, after, places = solved.estimate, present.estimate, present.places
    surge = math.log(max(after.traffic, _TINY) / max(before.traffic, _TINY))
    is_traffic_changed = abs(surge) > max(3 * after.traffic_deviation, _LEAST_DRIFT)
    if not (is_traffic_changed and surge > 0) and _have_all_slowed(before, after, places):
        return "all slowed"
    changes = np.log(after.speeds.rates[places] / before.speeds.rates[places])
    deviations = after.speeds.deviations[places]
    if is_traffic_changed or (np.abs(changes) > np.maximum(3 * deviations, _LEAST_DRIFT)).any():
        return "drift"
    is_sharper = np.maximum(deviations, _LEAST_DRIFT / 2) < _SHARPENING * before.speeds.deviations[places]
    return "better known" if (is_sharper | (after.servers[places] != before.servers[places])).any() else None


def _without_trials(basis: Basis) -> list[tuple[str, str | None, str]]:
    """A node on trial is left out of the solution, as a failing one is."""
    return [(name, address, "failing" if role == "on trial" else role) for name, address, role in basis.roles]


def _have_all_slowed(before: Estimate, after: Estimate, places: Indices) -> bool:
    changes = np.log(after.paces.rates[places] / before.paces.rates[places])
    if len(changes) < 2 or changes.min() > math.log(_SLOWED_TOGETHER):
        return False
    deviations = np.hypot(after.paces.deviations[places], before.paces.deviations[places])
    precisions = deviations**-2
    common = changes @ precisions / precisions.sum()
    is_clear = common < min(math.log(_SLOWED_TOGETHER), -3 / math.sqrt(precisions.sum()))
    apart = np.maximum(3 * deviations, min(math.log(_APART), -common / 2))
    return bool(is_clear and (np.abs(changes - common) < apart).all())
