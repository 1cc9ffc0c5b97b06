"""Tells a standing queue from a backlog, under a rule that counts jobs.

Such a rule can keep a favoured node busy for ever, and yet hold its queue steady by turning jobs to the
others. That queue has settled, though it never empties. A backlog has no such pull: over a time in which
chance gives its arrivals less its services a standard deviation s, it ranges over about 1.6 s (Feller, 1951),
and further if it drifts. So queues are standing if neither their sum nor any one of them ranges over s / 2.
"""

from collections import deque

import numpy as np

from solver.arrays import Flags, Floats, Indices

# A backlog with no drift passes one test in about two hundred.
_LEVELS, _LITTLE_RANGE = 9, 0.5
# Skipping blurs the queues, so a test begins with some gaps in which they regain their shape.
_GAPS_IN_A_TEST = _LEVELS + 3
# Of skipping, before the first test. A stage that drains also takes a step for each node that empties.
_FEWEST_STEPS = 32
# Each test comes this many times later than the last, and has gaps as much longer, to show a weaker pull.
_GROWTH = 3


class StandingQueues:
    """The evidence of one stretch."""

    def __init__(self, stage: Indices, window: float) -> None:
        self._stage = stage
        self._gap = self._next_gap = window
        self._levels: deque[tuple[float, Floats]] = deque(maxlen=_LEVELS)
        self._clock = self._test_ends = 0.0
        self._steps, self._steps_before_test = 0, max(_FEWEST_STEPS, 2 * len(stage))
        self.found = np.zeros(len(stage), dtype=bool)
        """Every queue of a stage that has passed."""

    @property
    def is_testing(self) -> bool:
        """Whether no time should be skipped."""
        return self._clock < self._test_ends

    def review(self, time: float, pace: int, suspects: Flags, present: Floats, variance: Floats) -> None:
        """`variance` is that of each queue's arrivals less its services, per unit time."""
        self._clock += time
        if not (suspects & ~self.found).any():
            self._test_ends = 0.0
        elif pace > 1:
            self._levels.clear()
            self._steps += 1
            if self._steps >= self._steps_before_test:
                self._steps_before_test *= _GROWTH
                self._gap, self._next_gap = self._next_gap, _GROWTH * self._next_gap
                self._test_ends = self._clock + _GAPS_IN_A_TEST * self._gap
        elif not self._levels or self._clock - self._levels[-1][0] > 0.99 * self._gap:
            self._levels.append((self._clock, present.astype(float)))
            if len(self._levels) == _LEVELS:
                self.found |= self._stand(suspects, variance)

    def _stand(self, suspects: Flags, variance: Floats) -> Flags:
        def by_stage(values: np.ndarray) -> Floats:
            return np.bincount(self._stage, values * suspects).astype(float)[self._stage]

        levels = np.array([present for _, present in self._levels])
        allowed = _LITTLE_RANGE**2 * variance * (self._clock - self._levels[0][0])
        is_sum_steady = np.ptp([by_stage(each) for each in levels], axis=0) ** 2 < by_stage(allowed)
        return is_sum_steady & (by_stage(np.ptp(levels, axis=0) ** 2 >= allowed) == 0)
