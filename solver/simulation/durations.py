"""Service and repair times: each is a mixture of two Erlang distributions, or a constant."""

import math
from typing import NamedTuple

import numpy as np

# Below this a time is taken as constant: its variance is a millionth of a millionth of its square.
STEADIEST_CV = 1e-6


class Duration(NamedTuple):
    """With probability `chance`, `steps` exponential steps of mean `step`; else the other branch.

    No steps at all means the constant `step`.
    """

    chance: float
    steps: float
    step: float
    other_steps: float
    other_step: float

    def chance_of_interruption(self, rate: float) -> float:
        """The probability that a Poisson stream at `rate` strikes before this time is over."""
        if not self.steps:
            return -math.expm1(-rate * self.step)
        first = -math.expm1(-self.steps * math.log1p(rate * self.step))
        other = -math.expm1(-self.other_steps * math.log1p(rate * self.other_step))
        return self.chance * first + (1 - self.chance) * other


DURATION = np.dtype([(name, float) for name in Duration._fields])


def duration(rate: float, cv: float) -> Duration:
    """The distribution with mean `1 / rate` and standard deviation `cv / rate`."""
    mean, variance = 1 / rate, cv**2
    if cv < STEADIEST_CV:
        return Duration(1, 0, mean, 0, mean)
    if cv == 1:
        return Duration(1, 1, mean, 1, mean)
    if cv > 1:
        short = (1 + math.sqrt((variance - 1) / (variance + 1))) / 2
        return Duration(short, 1, mean / (2 * short), 1, mean / (2 * (1 - short)))
    steps = max(math.ceil(1 / variance), 2)
    root = math.sqrt(max(steps * (1 - (steps - 1) * variance), 0))
    fewer = min(max((steps * variance - root) / (1 + variance), 0), 1)
    step = mean / (steps - fewer)
    return Duration(fewer, steps - 1, step, steps, step)


def remainders(durations: np.ndarray, random: np.random.Generator) -> np.ndarray:
    """What is left of each duration at a random moment inside it. Such a moment favours long ones."""
    first = durations["chance"] * durations["steps"] * durations["step"]
    other = (1 - durations["chance"]) * durations["other_steps"] * durations["other_step"]
    in_first = random.random(len(durations)) * (first + other) <= first
    steps = np.where(in_first, durations["steps"], durations["other_steps"])
    step = np.where(in_first, durations["step"], durations["other_step"])
    whole = step * np.where(steps > 0, random.standard_gamma(steps + 1), 1.0)
    return whole * random.random(len(durations))
