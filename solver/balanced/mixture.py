"""Steady answers, mixed over a pool's states, with a fluid backlog where a state is overloaded.

If jobs come faster than they are served by e, in a state of probability p and mean age a, and the backlog is
later cleared at the rate s, then it holds p a e (1 + e / s) jobs on average. They wait for exponential times.
"""

from dataclasses import replace

import numpy as np

from solver.arrays import Floats, Indices
from solver.balanced.groups import Groups
from solver.balanced.steady.state import Situation, Steady
from solver.balanced.times import Streams

# The shares of their own size by which the fluid backlog, and the waits for a repair, may be out.
_BACKLOG_DOUBT, _STRANDED_DOUBT = 0.5, 0.5
# The share of the variance of a node's slowdown that is left once it is averaged over a job's stay.
_LASTING_SPREAD = 0.7
_ENDLESS_QUEUE = 1e9
_TINY = 1e-200


class Mixture:
    """Collects the streams of jobs, and the losses, state by state. Rates are of jobs in the long run."""

    def __init__(self, groups: Groups) -> None:
        self.groups = groups
        self._usual: list[Streams] = []
        self._delayed: list[Streams] = []
        self.ages: list[float] = []
        self.refusals = np.zeros(len(groups))
        self.refused = self.doubtful_losses = 0.0
        self.in_service, self.waiting = np.zeros(len(groups)), np.zeros(len(groups))
        self.has_backlog = self.grows_without_bound = False

    def add(self, chance: float, situation: Situation, used: Indices, steady: Steady, spares: Floats) -> None:
        """`used` indexes the situation's groups among all. `spares` is one node's s."""
        groups, state = situation.groups, len(self.ages)
        self.ages.append(situation.age)
        nodes, served, refused = (
            chance * groups.counts,
            steady.throughputs,
            min(steady.refused or 0.0, 1 - 1e-9),
        )
        excess = steady.overflows * ~situation.refuses
        self.refused += chance * situation.rate * refused
        self.refusals[used] += nodes * steady.overflows * situation.refuses
        self.in_service[used] += nodes * steady.in_service
        self.waiting[used] += nodes * steady.waiting
        rates = nodes * (served + excess)
        rates *= chance * situation.rate * (1 - refused) / rates.sum()
        streams = Streams(
            rates=rates,
            groups=used,
            states=np.full(len(used), state),
            shapes=groups.shapes,
            scales=np.maximum(steady.in_service / served, 1 / groups.rates),
            wait_chances=steady.wait_chances,
            waits=steady.waiting / (served * steady.wait_chances + _TINY),
            wait_variances=steady.wait_variances,
            doubts=np.maximum(steady.doubts, 0.0) / served,
            delays=np.zeros(len(used)),
        )
        self.grows_without_bound |= situation.age == np.inf and bool(
            ((excess > 1e-4 * served) | (steady.in_service + steady.waiting > _ENDLESS_QUEUE)).any()
        )
        if situation.age < np.inf and (excess > 1e-6 * served).any():
            self.has_backlog = True
            clearing = excess / spares
            cleared = clearing * np.maximum(groups.speeds - spares, 0.0)
            waits = situation.age * excess * (1 + clearing) / (served + excess + cleared)
            waits += streams.wait_chances * streams.waits
            chances = np.clip(10 * excess / served, streams.wait_chances, 1.0)
            doubts = streams.doubts + _BACKLOG_DOUBT * waits
            streams = replace(streams, wait_chances=chances, waits=waits / (chances + _TINY), doubts=doubts)
            streams = replace(
                streams, wait_variances=np.where(excess > 1e-3 * served, 1.0, steady.wait_variances)
            )
            self._delayed.append(
                replace(streams, rates=nodes * cleared, wait_chances=np.ones(len(used)), waits=waits)
            )
        self._usual.append(_spread_out(streams, steady.spreads) if groups.curves.size else streams)

    def add_waits(self, rates: Floats, groups: Indices, waits: Floats, state: int) -> None:
        """Of the jobs already counted, so many wait for a repair."""
        count = len(groups)
        self._delayed.append(
            Streams(
                rates=rates,
                groups=groups,
                states=np.full(count, state),
                shapes=self.groups.shapes[groups],
                scales=1 / self.groups.rates[groups],
                wait_chances=np.ones(count),
                waits=waits,
                wait_variances=np.ones(count),
                doubts=_STRANDED_DOUBT * waits,
                delays=np.zeros(count),
            )
        )

    def served(self) -> Floats:
        """Each group's rate of jobs so far."""
        usual = Streams.joined(self._usual)
        return np.bincount(usual.groups, usual.rates, len(self.groups)).astype(float)

    def streams(self, rate: float) -> tuple[Streams, int]:
        """All of them, scaled to carry `rate`; and how many, at the front, are the states' own."""
        usual = Streams.joined(self._usual)
        delayed = sum(float(part.rates.sum()) for part in self._delayed)
        # Backlogs that would cover all of the time overlap instead, and so last longer.
        kept = min(1.0, 0.95 * rate / (delayed + _TINY))
        parts = [replace(part, rates=part.rates * kept, waits=part.waits / kept) for part in self._delayed]
        scale = (rate - kept * delayed) / (usual.rates.sum() + _TINY)
        return Streams.joined([replace(usual, rates=usual.rates * scale), *parts]), len(usual.rates)


def _spread_out(streams: Streams, spreads: Floats) -> Streams:
    """Each stream as three, whose slowdowns are the Gauss-Hermite points of a lognormal distribution."""
    sigmas = np.sqrt(np.log1p(_LASTING_SPREAD * spreads**2))
    factors, chances = np.exp(np.outer([-(3**0.5), 0, 3**0.5], sigmas)), np.array([1, 4, 1]) / 6
    factors /= chances @ factors
    pairs = zip(chances, factors, strict=True)
    return Streams.joined(
        [replace(streams, rates=streams.rates * p, scales=streams.scales * f) for p, f in pairs]
    )


def with_retries(streams: Streams, usual: int, late: Floats, timeout: float, retries: int) -> list[Streams]:
    """The second and later tries of jobs that timed out. Each is served like a new job in the same state."""
    fresh, states = streams.take(np.arange(usual)), streams.states[:usual]
    shares = fresh.rates / (np.bincount(states, fresh.rates)[states] + _TINY)
    failing, tries = np.bincount(streams.states, streams.rates * late), []
    for earlier in range(1, retries + 1):
        if failing.sum() < 1e-13 * streams.rates.sum():
            break
        tries.append(replace(fresh, rates=shares * failing[states], delays=fresh.delays + earlier * timeout))
        failing = np.bincount(states, tries[-1].rates * late[:usual])
    return tries
