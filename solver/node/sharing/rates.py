"""A node's throughput curve, cut into bands of queue lengths that can share one service rate.

Under `cores`, and past `servers`, the throughput is constant, so the bands are exact. Under a `slowdown` with
unlimited servers it may approach its limit forever, and an outage's backlog reaches millions of jobs. A long
band then takes the rate at its middle. The error of that is of the second order: the rate's relative change
across the band, times the band's length over the queue's.
"""

import math
from dataclasses import dataclass
from functools import lru_cache

import numpy as np

from solver.qbd.bands import Band, ServiceRates
from solver.system import Node

BAND_ERROR = 1e-4
"""The most that this second-order term may be. It also estimates the error in the mean of those lengths."""
# Up to this length, a level shares a band only with levels of the same rate.
_ALWAYS_EXACT = 128
# Rates that differ by less than this, relatively, differ only by rounding.
_SAME = 1e-13
# Within this of its limit, the throughput counts as having reached it.
_REACHED = 1e-8


@dataclass(frozen=True)
class BandedCurve:
    rates: ServiceRates
    exact_up_to: int | None
    """The last level before a band of unequal rates; None if there is no such band."""
    joins: int
    """The most that solving the bands takes."""


def banded_curve(node: Node) -> BandedCurve:
    return _banded_curve(node.behaviour)


@lru_cache(maxsize=1024)
def _banded_curve(node: Node) -> BandedCurve:
    corners = sorted({min(math.ceil(jobs), node.usable_servers) for jobs in node.curve_points[0]})
    ends = sorted({*corners, node.usable_servers, node.queue_limit or node.usable_servers})
    bands: list[Band] = []
    level, exact_up_to = 1, None
    # The throughput is monotone between two corners of the curve, so no band crosses one.
    for end in ends:
        while level <= end:
            if node.queue_limit is None and level >= corners[-1] and has_reached_speed(node, level):
                break
            band, is_exact = _longest_band(node, level, end)
            if not is_exact and exact_up_to is None:
                exact_up_to = level - 1
            bands.append(band)
            level += band.length
    rates = ServiceRates(bands, None if node.queue_limit else node.speed, corners[-1])
    longest = {band.rate: band.doublings for band in sorted(bands, key=lambda band: band.doublings)}
    return BandedCurve(rates, exact_up_to, len(bands) + sum(longest.values()))


def has_reached_speed(node: Node, jobs: int) -> bool:
    return abs(float(node.throughput(jobs)) / node.speed - 1) <= _REACHED


def _longest_band(node: Node, level: int, end: int) -> tuple[Band, bool]:
    """The longest that starts at `level` and stops by `end`, and whether its levels have equal rates."""
    lengths = 1 << np.arange((end - level + 1).bit_length())
    last = node.throughput(level + lengths - 1)
    change = np.abs(last / last[0] - 1)
    is_allowed = change <= _SAME
    if level > _ALWAYS_EXACT:
        is_allowed |= (lengths <= level) & (change * lengths / level <= BAND_ERROR)
    doublings = int(np.cumprod(is_allowed).sum()) - 1
    if change[doublings] <= _SAME:
        return Band(float(last[0]), doublings), True
    middle = node.throughput(level + lengths[doublings] // 2 - np.arange(2))
    return Band(float(middle.mean()), doublings), False
