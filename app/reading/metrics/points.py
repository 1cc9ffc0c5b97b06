"""Each node's mean response time against its traffic, and which nodes these cannot tell apart.

By Little's law, the mean response time over a stretch is the mean number in flight over the throughput.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Self

import numpy as np

from app.reading.metrics.history import History
from solver.arrays import Floats

# A stretch is long enough for a queue to settle, and for its mean to be steady.
_RESPONSE_TIMES, _FEWEST_REQUESTS = 30, 100
_MOST_ERRORS = 0.05
# Stretches are grouped into bands of rate of this relative width.
_BAND, _NEAR_BANDS = 0.08, 3
# Neighbouring stretches share scrapes and queues, which swells the variance of their mean about so much.
_OVERLAP = 1.5
# Nodes of a kind may differ by these shares: in response time, beyond chance, and in their share of traffic.
_SAME_TIME, _SAME_TRAFFIC, _STANDARD_ERRORS = 0.03, 0.2, 3.0


@dataclass(frozen=True)
class Stretches:
    rates: Floats
    times: Floats
    requests: Floats
    levels: Floats
    """The rates by which they are grouped."""

    @classmethod
    def of(cls, history: History, node: int) -> Self:
        """Those in which the node was up, and few requests failed, since failures are seldom as slow."""
        rates, in_flight = history.timed[node], history.in_flight[node]
        usable = np.isfinite(rates + in_flight) & (history.health[node] != 0)
        healthy = usable & (history.errors[node] <= _MOST_ERRORS * history.requests[node])
        usable = healthy if rates[healthy].sum() else usable
        if not (rates[usable].sum() and in_flight[usable].sum()):
            return cls(*np.zeros((4, 0)))
        rate, mean = rates[usable].mean(), in_flight[usable].sum() / rates[usable].sum()
        length = math.ceil(max(_RESPONSE_TIMES * mean, _FEWEST_REQUESTS / rate) / history.step)
        stretch = (np.flatnonzero(usable) - np.argmax(usable)) // length
        steps, counts, present = (
            np.bincount(stretch, each) for each in (None, rates[usable], in_flight[usable])
        )
        kept = (2 * steps >= steps.max()) & (counts > 0)
        rates, requests = counts[kept] / steps[kept], counts[kept] * history.step
        return cls(rates, present[kept] / counts[kept], requests, _levels(rates, requests))

    @classmethod
    def joined(cls, several: Sequence[Self]) -> Self:
        return cls(
            *np.concatenate(
                [[each.rates, each.times, each.requests, each.levels] for each in several], axis=1
            )
        )


@dataclass(frozen=True)
class Points:
    """One for each band of rates, in ascending order of rate."""

    bands: Floats
    rates: Floats
    times: Floats
    errors: Floats
    """The standard errors of the times, as shares of them."""
    requests: Floats

    @classmethod
    def of(cls, stretches: Stretches) -> Self:
        bands, band = np.unique(np.floor(np.log(stretches.levels) / _BAND), return_inverse=True)
        counts, requests = np.bincount(band), np.bincount(band, stretches.requests).astype(float)
        rates = requests / np.bincount(band, stretches.requests / stretches.rates)
        times = np.bincount(band, stretches.times * stretches.requests) / requests
        # The variance of one request's time, swollen by queueing. It is taken over neighbouring bands, since
        # a band whose mean is low by chance has a low variance too, and would count for too much.
        squares = np.bincount(
            band, stretches.requests * (stretches.times / np.maximum(times[band], 1e-12) - 1) ** 2
        )
        usual = (squares.sum() + 3) / (counts.sum() - len(bands) + 1)
        near = np.abs(bands[:, None] - bands) <= _NEAR_BANDS
        variances = _OVERLAP * np.maximum((near @ squares + 4 * usual) / (near @ (counts - 1) + 4), usual / 2)
        kept = np.flatnonzero(times > 0)
        kept = kept[np.argsort(rates[kept])]
        return cls(bands[kept], rates[kept], times[kept], np.sqrt(variances / requests)[kept], requests[kept])

    def are_like(self, other: Self) -> bool:
        """Whether the times agree at the rates that both have, and at the higher of those alone."""
        _, ours, theirs = np.intersect1d(self.bands, other.bands, return_indices=True)
        if not len(ours):
            return False
        gaps = np.log(self.times[ours] / other.times[theirs])
        weights = 1 / (self.errors[ours] ** 2 + other.errors[theirs] ** 2)
        return all(
            abs(np.average(gaps[part], weights=weights[part]))
            < math.hypot(_SAME_TIME, _STANDARD_ERRORS / math.sqrt(weights[part].sum()))
            for part in (slice(None), slice(2 * len(gaps) // 3, None))
        )


def _levels(rates: Floats, requests: Floats) -> Floats:
    """Each stretch's rate as its neighbours show it, unless its own differs by more than chance.

    A stretch completes more when its requests happen to be short. Grouping by its own rate would therefore
    flatten the curve, and overstate the capacity.
    """
    if len(rates) < 3:
        return rates
    beside = np.concatenate([[rates[1]], (rates[:-2] + rates[2:]) / 2, [rates[-2]]])
    return np.where(np.abs(beside / rates - 1) < _STANDARD_ERRORS * np.sqrt(1.5 / requests), beside, rates)


def find_kinds(stretches: dict[int, Stretches], shares: Floats) -> list[list[int]]:
    """The nodes, in groups. Each joins the first group that it is like, the best measured nodes first."""
    kinds: list[tuple[list[int], Points]] = []
    for node in sorted(stretches, key=lambda node: -stretches[node].requests.sum()):
        points = Points.of(stretches[node])
        for at, (members, pooled) in enumerate(kinds):
            if abs(shares[node] / shares[members].mean() - 1) < _SAME_TRAFFIC and points.are_like(pooled):
                members.append(node)
                kinds[at] = members, Points.of(Stretches.joined([stretches[each] for each in members]))
                break
        else:
            kinds.append(([node], points))
    return sorted(sorted(members) for members, _ in kinds)
