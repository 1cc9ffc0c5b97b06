"""Response times as a mixture of streams of jobs.

In one stream a try takes `scale` S + W, where S is a service time of mean 1, and the wait W is 0 for
some of the jobs. Earlier tries that timed out add a constant delay.
"""

from collections.abc import Sequence
from dataclasses import dataclass, fields, replace
from functools import cached_property

import numpy as np
from numpy.typing import NDArray

from solver.arrays import Floats, Indices
from solver.balanced.shapes import Shape

# Streams that together hold less than this share of a percentile's tail are left out of it.
_FAINT = 1e-4
_GRID = 10


@dataclass(frozen=True)
class Streams:
    """Each array has one entry for each stream."""

    rates: Floats
    groups: Indices
    states: Indices
    """Where a retry of its jobs is served."""
    shapes: NDArray[np.object_]
    scales: Floats
    wait_chances: Floats
    waits: Floats
    """The mean wait of those that wait."""
    wait_variances: Floats
    """Its cv^2. Above 1 the wait is hyperexponential, and below it is a constant plus an exponential."""
    doubts: Floats
    """How far the mean time may be out."""
    delays: Floats

    @classmethod
    def joined(cls, parts: Sequence["Streams"]) -> "Streams":
        if len(parts) == 1:
            return parts[0]
        return cls(*(np.concatenate([getattr(part, name) for part in parts]) for name in _FIELDS))

    def take(self, chosen: Indices) -> "Streams":
        return Streams(*(getattr(self, name)[chosen] for name in _FIELDS))

    @property
    def means(self) -> Floats:
        """Of one try, with no timeout."""
        return self.scales + self.wait_chances * self.waits

    @cached_property
    def _by_shape(self) -> list[tuple[Shape, slice | Indices]]:
        if len(shapes := set(self.shapes)) == 1:
            return [(shapes.pop(), slice(None))]
        return [(shape, np.flatnonzero(self.shapes == shape)) for shape in shapes]

    @cached_property
    def _wait_phases(self) -> tuple[Floats, Floats, Floats]:
        """In service times: the wait's constant part, and the chances and means of its two phases."""
        waits, variances = self.waits / self.scales, self.wait_variances
        spread = np.sqrt(np.maximum(variances - 1, 0.0) / (variances + 1))
        chances = (1 + np.outer(spread, [1, -1])) / 2
        varying = waits * np.sqrt(np.minimum(variances, 1.0))
        return waits - varying, chances, varying[:, None] / (2 * chances)

    def tails(self, times: Floats) -> Floats:
        """P(one try takes longer). The last axis of `times` runs over the streams, or has length 1."""
        scaled = times / self.scales
        result = np.empty_like(scaled)
        constants, chances, means = self._wait_phases
        for shape, at in self._by_shape:
            unwaited, left = shape.tail(scaled[..., at]), np.maximum(scaled[..., at] - constants[at], 0.0)
            late = (chances[at] * shape.made_late(left[..., None], means[at])).sum(axis=-1)
            result[..., at] = unwaited + self.wait_chances[at] * (shape.tail(left) + late - unwaited)
        return np.minimum(result, 1.0)

    def cut_at(self, timeout: float) -> tuple[Floats, Floats]:
        """The chance that a try times out, and the mean time of those that do not.

        The mean follows from the integral of the tail, over whichever side of the timeout holds less.
        """
        late = self.tails(np.full(1, timeout))
        means = self.means
        if (felt := np.flatnonzero(late > 1e-7)).size:
            part = self.take(felt)
            beyond = timeout * np.geomspace(1, 300, 48)[:, None]
            within = timeout * np.append(0.0, np.geomspace(1e-3, 1, 64))[:, None]
            upper = part.means - np.trapezoid(part.tails(beyond) * beyond, np.log(beyond), axis=0)
            lower = np.trapezoid(part.tails(within) - late[felt], within, axis=0)
            is_rare = (late[felt] < 0.02) & (part.waits < timeout)
            means[felt] = np.where(is_rare, upper - timeout * late[felt], lower) / (1 - late[felt] + 1e-12)
        return late, np.clip(means, 0.0, timeout)

    def percentile(self, percent: float, timeout: float | None) -> float:
        """Of the jobs that finish. It is bracketed on finer and finer grids, then interpolated."""
        beyond = 1 - percent / 100
        streams = self.take(np.flatnonzero(self.rates > _FAINT * beyond * self.rates.mean()))
        late = streams.tails(np.full(1, timeout)) if timeout else np.zeros(len(streams.rates))
        finishing = streams.rates / (streams.rates @ (1 - late + 1e-30))
        # By Markov's inequality the percentile is below the mean over the share beyond it.
        high = float(finishing @ (streams.means + streams.delays)) / beyond
        high = min(high, float(streams.delays.max()) + (timeout or np.inf))
        low = min(float(streams.scales.min()), timeout or np.inf) * min(percent / 100, 0.1) ** 2
        for turn in range(5):
            times = low * (high / low) ** (np.arange(_GRID + 1) / _GRID)
            tails = np.maximum(streams.tails(np.maximum(times[:, None] - streams.delays, 0.0)) - late, 0.0)
            shares = tails @ finishing
            at = min(max(int(np.count_nonzero(shares > beyond)), 1), _GRID)
            low, high = times[at - 1], times[at]
            # Only a step in the tail, as with constant service times, needs the last rounds.
            if turn >= 2 and shares[at - 1] - shares[at] < 0.2 * min(beyond, 1 - beyond):
                break
        part = (shares[at - 1] - beyond) / (shares[at - 1] - shares[at] + 1e-300)
        return float(low + min(max(part, 0.0), 1.0) * (high - low))

    def at_worst(self) -> "Streams":
        """With each stream's doubt added to its wait, or to its service if few wait."""
        waited = np.minimum(self.doubts, self.wait_chances * self.waits)
        waits = self.waits + waited / (self.wait_chances + 1e-300)
        return replace(self, waits=waits, scales=self.scales + (self.doubts - waited))


_FIELDS = tuple(part.name for part in fields(Streams))
