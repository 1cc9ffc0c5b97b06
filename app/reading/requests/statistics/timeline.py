"""When each request started, from stamps that may be rounded, unsorted, or taken at its end.

Within one tick of the log's clock, Poisson events are uniform. So each stamp is given a random place in its
tick, and if the lines are in order, the places are dealt out in that order.
"""

import math
from dataclasses import dataclass

import numpy as np

from app.reading.requests.log import Durations, Moment
from solver.arrays import Floats
from solver.errors import Invalid

_TICKS = (86_400.0, 3_600.0, 60.0, 1.0, 0.1, 0.01, 0.001)
# Floating point holds a Unix time to a quarter of this.
FINEST_TICK = 1e-6
# Several workers that write to one file misplace a few lines at each tick.
_MOST_OUT_OF_ORDER = 0.005
# A silence this long, and longer than all the rest, is a gap between logs or a wrong date.
_GAP, _REQUESTS_TO_JUDGE_A_GAP, _MOST_GAPS = 3_600.0, 100, 5
_SAMPLE = 100_000


@dataclass(frozen=True)
class Timeline:
    start: Floats
    """Of each request, in the log's order, from the beginning of the window."""
    span: float
    """The window's length."""
    tick: float
    in_order: bool
    stamped_at: Moment
    closed_gaps: float
    """The time taken out."""

    @property
    def rate(self) -> float:
        return (len(self.start) - 1) / self.span

    def blur(self, over: float = math.inf) -> float:
        """About the standard error of the time between two events that are `over` apart."""
        unordered = self.tick / math.sqrt(6)
        if not self.in_order:
            return unordered
        return min(unordered, math.sqrt(2 * min(over, self.tick / 3) / self.rate))

    def arrivals(self, random: np.random.Generator) -> Floats:
        """The starts in order, wrapped into the window.

        A log is cut by the time of writing, so it has requests that began before the window, and lacks as
        many that were unfinished at its end.
        """
        moments = self.start.copy()
        if self.stamped_at == "end":
            # An exact duration taken from a blurred end makes clusters that never were.
            moments //= self.tick
            moments += random.random(len(moments), np.float32)
            moments *= self.tick
        moments %= self.span * (1 + 1e-9) + self.tick * (self.rate * self.tick <= 2)
        moments.sort()
        return np.minimum(moments, self.span, out=moments)


def tick_of(values: Floats | Durations) -> float:
    """The coarsest round step of which nearly all these values are multiples."""
    sample = values[:: len(values) // _SAMPLE + 1]
    sample = sample[np.isfinite(sample)]
    slack = 2 * np.spacing(np.abs(sample)) + 1e-9
    exact = sample.astype(float)
    for tick in _TICKS if len(sample) else ():
        if np.mean(np.abs(exact - np.round(exact / tick) * tick) <= slack) > 0.99:
            return tick
    return FINEST_TICK


def build_timeline(
    stamp: Floats, response: Durations, stamped_at: Moment, random: np.random.Generator
) -> Timeline:
    """Raises `Invalid` if no time passes in the log."""
    tick = tick_of(stamp)
    moments = stamp - stamp.min()
    closed = _close_gaps(moments, tick)
    if not moments.any():
        raise Invalid("Every request bears the same time, so the log gives no rate.")
    lengths = np.nan_to_num(response) if np.isnan(response).any() else response
    other = moments + lengths if stamped_at == "start" else moments - lengths
    # A long job at either edge stretches the starts or the ends, but not both.
    span, other_span, other_first = _span(moments, tick), float(np.ptp(other)), float(other.min())
    del other
    in_order = _place_in_ticks(moments, tick, random)
    if stamped_at == "end":
        moments -= lengths
    if 0 < other_span < span - tick:
        span = other_span
        moments -= other_first
    return Timeline(moments, span, tick, in_order, stamped_at, closed)


def _close_gaps(moments: Floats, tick: float) -> float:
    closed = 0.0
    for _ in range(_MOST_GAPS if len(moments) >= _REQUESTS_TO_JUDGE_A_GAP and moments.max() > _GAP else 0):
        ordered = np.sort(moments)
        # A gap that is longer than all the rest spans the middle.
        before = int(np.searchsorted(ordered, ordered[-1] / 2)) - 1
        gap = float(ordered[before + 1] - ordered[before])
        if gap < max(_GAP, ordered[-1] - gap, 2 * tick) or gap == ordered[-1]:
            break
        moments[moments > ordered[before]] -= gap - tick
        closed += gap - tick
    return closed


def _span(moments: Floats, tick: float) -> float:
    """Where ticks hold many requests, the first and last count in proportion to theirs."""
    last = float(moments.max())
    edges = np.array([np.sum(moments < tick / 2), np.sum(moments > last - tick / 2)])
    if last < 1.5 * tick or (usual := (len(moments) - edges.sum()) / (last / tick - 1)) < 10:
        return last
    return last - tick + tick * float(np.minimum(edges / usual, 1).sum())


def _place_in_ticks(moments: Floats, tick: float, random: np.random.Generator) -> bool:
    """Moves each moment into its tick, and says whether the lines' order could be used."""
    for lines in (moments, moments[::-1]):
        if np.mean(lines < np.maximum.accumulate(lines)) <= _MOST_OUT_OF_ORDER:
            placed = lines + tick * random.random(len(lines), np.float32)
            placed.sort()
            order = np.argsort(lines, kind="stable") if np.any(lines[1:] < lines[:-1]) else slice(None)
            lines[order] = placed
            return True
    moments += tick * random.random(len(moments), np.float32)
    return False
