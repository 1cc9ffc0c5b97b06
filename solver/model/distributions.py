"""The shapes of service and repair times. Each has mean 1, and c is its coefficient of variation.

A time is drawn as H^-1(E), where H(t) = -log P(T > t) is the cumulative hazard and E is exponential with
mean 1. So one draw E makes a job long, or short, at whichever node it goes to.

The two-moment fits are those of Tijms, A First Course in Stochastic Models (2003), appendix B.
"""

import math
from abc import ABC, abstractmethod
from dataclasses import dataclass
from functools import cached_property, lru_cache
from typing import NamedTuple

import numpy as np
import scipy

from solver.arrays import Floats
from solver.system import Node

# Below this a time is taken as constant: its variance is a millionth of a millionth of its square.
STEADIEST_CV = 1e-6


class Distribution(ABC):
    """A time with mean 1."""

    cv: float

    @abstractmethod
    def at_hazard(self, hazards: Floats) -> Floats:
        """The times that are exceeded with probability `exp(-hazards)`."""

    def chance_of_interruption(self, rate: float) -> float:
        """The probability that a Poisson stream at `rate` strikes before this time is over."""
        hazards = np.geomspace(1e-9, 50, 2000)
        return float(np.trapezoid(np.expm1(-rate * self.at_hazard(hazards)), np.expm1(-hazards)))

    def remainders(self, count: int, random: "np.random.Generator") -> Floats:
        """What is left of the time at random moments inside it. Such moments favour long times."""
        times, below = self._length_biased
        return np.interp(random.random(count), below, times) * random.random(count)

    @cached_property
    def _length_biased(self) -> tuple[Floats, Floats]:
        hazards = np.geomspace(1e-6, 40, 1000)
        times = self.at_hazard(hazards)
        below = np.append(0.0, np.cumsum((times[1:] + times[:-1]) * -np.diff(np.exp(-hazards))))
        return times, below / below[-1]


class Phases(NamedTuple):
    """A time as the passage through a Markov chain."""

    first: Floats
    """The probability of starting in each phase."""
    rates: Floats
    """Of leaving each phase."""
    in_series: bool
    """Whether each phase leads to the next. If not, each leads to the end."""

    @property
    def time_shares(self) -> Floats:
        """The share of the whole time that is spent in each phase."""
        times = (self.first.cumsum() if self.in_series else self.first) / self.rates
        return times / times.sum()


class PhaseType(Distribution):
    """A distribution that the analysis can hold."""

    @property
    @abstractmethod
    def phase_count(self) -> int: ...

    @abstractmethod
    def phases(self) -> Phases: ...


@dataclass(frozen=True)
class Exponential(PhaseType):
    cv: float = 1.0

    @property
    def phase_count(self) -> int:
        return 1

    def phases(self) -> Phases:
        return Phases(np.ones(1), np.ones(1), in_series=False)

    def at_hazard(self, hazards: Floats) -> Floats:
        return hazards

    def chance_of_interruption(self, rate: float) -> float:
        return rate / (1 + rate)

    def remainders(self, count: int, random: "np.random.Generator") -> Floats:
        return random.standard_exponential(count)


@dataclass(frozen=True)
class Hyperexponential(PhaseType):
    """For c > 1: with probability p = (1 ± sqrt((c² - 1) / (c² + 1))) / 2, exponential with rate 2 p."""

    cv: float

    @property
    def phase_count(self) -> int:
        return 2

    def phases(self) -> Phases:
        spread = math.sqrt((self.cv**2 - 1) / (self.cv**2 + 1))
        first = np.array([1 + spread, 1 - spread]) / 2
        return Phases(first, 2 * first, in_series=False)

    def at_hazard(self, hazards: Floats) -> Floats:
        first, rates, _ = self.phases()
        times = np.zeros_like(hazards)
        # H is concave, so Newton's method climbs to the root from below.
        for _ in range(100):
            terms = first * np.exp(hazards[..., None] - rates * times[..., None])
            step = np.log(terms.sum(axis=-1)) * terms.sum(axis=-1) / (terms @ rates)
            times = times + step
            if (step <= 1e-9 * times).all():
                break
        return times

    def chance_of_interruption(self, rate: float) -> float:
        first, rates, _ = self.phases()
        return float(first @ (rate / (rate + rates)))


@dataclass(frozen=True)
class ErlangMixture(PhaseType):
    """For c < 1: k = ceil(1 / c²) phases in series, each with rate k - p.

    The first is skipped with probability p = (k c² - sqrt(k (1 + c²) - k² c²)) / (1 + c²).
    """

    cv: float

    @property
    def phase_count(self) -> int:
        return max(math.ceil(self.cv**-2 - 1e-9), 2)

    @property
    def _skip(self) -> float:
        steps, variance = self.phase_count, self.cv**2
        root = math.sqrt(max(steps * (1 + variance) - steps**2 * variance, 0.0))
        return min(max((steps * variance - root) / (1 + variance), 0.0), 1.0)

    def phases(self) -> Phases:
        first = np.zeros(self.phase_count)
        first[:2] = 1 - self._skip, self._skip
        return Phases(first, np.full(self.phase_count, self.phase_count - self._skip), in_series=True)

    def at_hazard(self, hazards: Floats) -> Floats:
        steps, skip = self.phase_count, self._skip
        exceeding = np.exp(-np.maximum(hazards, 1e-12))
        times = (1 - skip) * scipy.special.gammainccinv(steps, exceeding)
        times += skip * scipy.special.gammainccinv(steps - 1, exceeding)
        if skip > 1e-9 and steps < 10_000:
            # With many phases the two quantiles' mean is already right. Otherwise refine it.
            for _ in range(5):
                shorter = np.exp((steps - 2) * np.log(times) - times - math.lgamma(steps - 1))
                longer = shorter * times / (steps - 1)
                tail = scipy.special.gammaincc(steps - 1, times) + (1 - skip) * longer
                step = np.log(tail / exceeding) * tail / (skip * shorter + (1 - skip) * longer)
                times *= np.exp(np.clip(step / times, -2, 2))
        return times / (steps - skip)

    def chance_of_interruption(self, rate: float) -> float:
        steps, skip = self.phase_count, self._skip
        each = math.log1p(rate / (steps - skip))
        return -skip * math.expm1(-(steps - 1) * each) - (1 - skip) * math.expm1(-steps * each)


@dataclass(frozen=True)
class Lognormal(Distribution):
    """exp(s Z - s² / 2), where Z is standard normal and s² = log(1 + c²)."""

    cv: float

    def at_hazard(self, hazards: Floats) -> Floats:
        variance = math.log1p(self.cv**2)
        return np.exp(-math.sqrt(variance) * scipy.special.ndtri_exp(-hazards) - variance / 2)


class Empirical(Distribution):
    """Equally likely times, given at any scale. A single one is a constant."""

    def __init__(self, times: tuple[float, ...]) -> None:
        scaled = np.sort(times)[::-1] / max(times)
        self.times: Floats = scaled / scaled.mean()
        """Longest first."""
        self.cv = float(self.times.std())

    def at_hazard(self, hazards: Floats) -> Floats:
        count = len(self.times)
        return self.times[np.minimum((count * np.exp(-hazards)).astype(int), count - 1)]

    def chance_of_interruption(self, rate: float) -> float:
        return float(-np.expm1(-rate * self.times).mean())


CONSTANT, EXPONENTIAL = Empirical((1.0,)), Exponential()


def phase_type(cv: float) -> PhaseType:
    """The phases with this coefficient of variation, which must be above 0."""
    if cv == 1:
        return EXPONENTIAL
    return Hyperexponential(cv) if cv > 1 else ErlangMixture(cv)


@lru_cache(maxsize=1024)
def with_cv(cv: float) -> Distribution:
    """What `repair_cv` means, and `service_cv` with no `service_shape`."""
    return CONSTANT if cv < STEADIEST_CV else phase_type(cv)


def service_distribution(node: Node) -> Distribution:
    """The node's service time over its mean."""
    if isinstance(node.service_shape, tuple):
        return _empirical(node.service_shape)
    if node.service_shape == "lognormal" and node.service_cv >= STEADIEST_CV:
        return Lognormal(node.service_cv)
    return with_cv(node.service_cv)


_empirical = lru_cache(maxsize=256)(Empirical)
