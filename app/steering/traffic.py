"""The arrival rate to plan for. It follows the traffic, but stays at the peak of bursts that return."""

import math

import numpy as np

from app.steering.observation import Window
from app.steering.rates import EXACT, Rates

# Traffic has left its peak once it is below this part of it.
_NEAR_PEAK = 0.8
# The windows for which a peak is kept. Each time that one returns, it is kept four times as long.
_PATIENCE = (1, 150)


class Traffic:
    def __init__(self) -> None:
        self._rates = Rates(1)
        self._peak, self._patience, self._windows_below, self._windows_since_fall = (
            0.0,
            _PATIENCE[0],
            0,
            math.inf,
        )

    def update(self, window: Window) -> tuple[float, float]:
        """The rate, and the standard error of its logarithm."""
        growth = (window.in_flight[-1] - window.in_flight[0]).sum()
        arrivals, one = max(window.completions.sum() + window.errors.sum() + growth, 0), np.ones(1)
        evidence = self._rates.update(
            arrivals * one, EXACT * one, window.seconds * one[None], np.zeros(1, dtype=int), one
        )
        self._follow(float(evidence.events[0] / evidence.exposure[0]))
        return self._peak, 1 / math.sqrt(evidence.events[0] + 1)

    def _follow(self, rate: float) -> None:
        shortest, longest = _PATIENCE
        self._windows_since_fall += 1
        self._windows_below = self._windows_below + 1 if rate < _NEAR_PEAK * self._peak else 0
        if self._windows_below > self._patience:
            self._windows_below = self._windows_since_fall = 0
        elif self._windows_below:
            return
        elif _NEAR_PEAK * rate > self._peak:
            has_returned = self._windows_since_fall < longest
            self._patience = min(4 * self._patience, longest) if has_returned else shortest
        self._peak = rate
