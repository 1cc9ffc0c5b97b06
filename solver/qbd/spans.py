"""Repeating levels with no drop, finite or not, in time logarithmic in their number.

With x(n) for `at_least`, the flows across the cut below level n balance when

    (x(n-1) - x(n)) up + (x(n+1) - x(n)) down = x(n) leak.

Eliminating the inside of a span of levels leaves the same form between its two ends, so spans can be
joined and doubled: this is cyclic reduction. The leak is carried apart from the far larger `up` and
`down` and never found by subtraction, which keeps rare events and zero drift accurate.
"""

from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

from solver.arrays import Floats
from solver.qbd.algebra import Complexes, beyond_precision, inverse
from solver.qbd.tail import TailSlopes, Waiting, Worth

MAX_DOUBLINGS = 250
# An unlimited queue is cut off at twice the length over which it decays by this factor.
NEGLIGIBLE = 1e-11
# The two spans of length 1: a level that admits arrivals, and the top level.
OPEN, FULL = 0, 1


class Span(NamedTuple):
    """Its ends exchange `up` and `down` and lose their leaks; the `sum`s give the sum of x inside."""

    up: Floats
    down: Floats
    low_leak: Floats
    high_leak: Floats
    low_sum: Floats
    high_sum: Floats


@dataclass(frozen=True)
class Join:
    """Two spans, by number, end to end. Where they meet x = x(low) shares[0] + x(high) shares[1]."""

    lower: int
    upper: int
    shares: Floats
    """Three matrices that sum to the identity; the last is the leak's."""
    holding: Floats


class Spans:
    """A `Tail` of `length` levels above the last explicit one; None for no end."""

    def __init__(self, up: Floats, down: Floats, leak: Floats, length: int | None) -> None:
        zero, self._identity, self._leak = np.zeros_like(up), np.eye(len(up)), leak
        self._spans = [Span(up, down, zero, zero, zero, zero)] * 2
        self._lengths = [1, 1]
        self._joins: dict[int, Join] = {}
        self._has_top = length is not None
        self.top = self.ratio = zero
        if length is None:
            self._whole = self._double_until_empty()
        elif length == 0:
            self._whole, self.top = FULL, self._identity
        else:
            self._whole = self._join(self._span_of(length), FULL)
            self.top = self._joins[self._whole].shares[0]
        whole = self._spans[self._whole]
        self.flux, self.beyond = whole.down + whole.low_leak, whole.low_sum

    def _double_until_empty(self) -> int:
        span = OPEN
        for _ in range(MAX_DOUBLINGS):
            span = self._join(span, span)
            reach = np.abs(self._joins[span].shares[0]).max()
            if reach < NEGLIGIBLE:
                return span
            if not reach < 1e50:
                break
        raise beyond_precision()

    def _span_of(self, length: int) -> int:
        span = OPEN
        for bit in f"{length:b}"[1:]:
            span = self._join(span, span)
            if bit == "1":
                span = self._join(span, OPEN)
        return span

    def _join(self, lower: int, upper: int) -> int:
        low, high = self._spans[lower], self._spans[upper]
        rates = np.array([low.up, high.down, low.high_leak + self._leak + high.low_leak])
        holding = inverse(rates.sum(axis=0))
        shares = rates @ holding
        from_low, from_high, leaked = shares
        middle = self._identity + low.high_sum + high.low_sum
        self._joins[len(self._spans)] = Join(lower, upper, shares, holding)
        self._lengths.append(self._lengths[lower] + self._lengths[upper])
        self._spans.append(
            Span(
                up=from_low @ high.up,
                down=from_high @ low.down,
                low_leak=low.low_leak + leaked @ low.down,
                high_leak=high.high_leak + leaked @ high.up,
                low_sum=low.low_sum + from_low @ middle,
                high_sum=high.high_sum + from_high @ middle,
            )
        )
        return len(self._spans) - 1

    def at_least(self, start: Floats, count: int) -> Floats:
        rows = np.zeros((count, len(start)))
        found = self._fill(self._whole, start[None], np.zeros((1, len(start))), count)[0]
        rows[: len(found)] = found
        return rows

    def _fill(self, span: int, low: Floats, high: Floats, count: int) -> Floats:
        """The first `count` levels of several copies of a span, given the rows at their ends."""
        if span not in self._joins:
            return low[:, None]
        join = self._joins[span]
        middle = low @ join.shares[0] + high @ join.shares[1]
        rest = count - self._lengths[join.lower]
        if rest <= 0:
            return self._fill(join.lower, low, middle, count)
        if join.lower == join.upper:
            both = self._fill(join.lower, np.vstack([low, middle]), np.vstack([middle, high]), count)
            halves = np.split(both, 2)
        else:
            halves = [self._fill(join.lower, low, middle, count), self._fill(join.upper, middle, high, rest)]
        return np.concatenate(halves, axis=1)[:, :count]

    def up_slope(self, slopes: TailSlopes) -> Floats:
        size = len(self.flux)
        of_shares = np.zeros((len(self._spans), 3, size, size)) + slopes.inner
        of_spans = np.zeros((len(self._spans), len(Span._fields), size, size))
        whole = Span(*of_spans[self._whole])
        whole.down[:], whole.low_leak[:], whole.low_sum[:] = slopes.flux, slopes.flux, slopes.beyond
        if self._has_top:
            of_shares[self._whole, 0] += slopes.top
        for span, join in reversed(self._joins.items()):
            low, high, of = self._spans[join.lower], self._spans[join.upper], Span(*of_spans[span])
            from_low, from_high, leaked = join.shares
            middle = self._identity + low.high_sum + high.low_sum
            of_share = of_shares[span]
            of_share[0] += of.up @ high.up.T + of.low_sum @ middle.T
            of_share[1] += of.down @ low.down.T + of.high_sum @ middle.T
            of_share[2] += of.low_leak @ low.down.T + of.high_leak @ high.up.T
            of_rates = (of_share - np.vstack(join.shares).T @ np.vstack(of_share)) @ join.holding.T
            of_middle = from_low.T @ of.low_sum + from_high.T @ of.high_sum
            of_spans[join.lower] += Span(
                up=of_rates[0],
                down=from_high.T @ of.down + leaked.T @ of.low_leak,
                low_leak=of.low_leak,
                high_leak=of_rates[2],
                low_sum=of.low_sum,
                high_sum=of_middle,
            )
            of_spans[join.upper] += Span(
                up=from_low.T @ of.up + leaked.T @ of.high_leak,
                down=of_rates[1],
                low_leak=of_rates[2],
                high_leak=of.high_leak,
                low_sum=of_middle,
                high_sum=of.high_sum,
            )
        return of_spans[OPEN, 0] + of_spans[FULL, 0]

    def worth(self, waiting: Waiting) -> Worth:
        """Jobs leave the foot of a span at the rate x(high) level + (x(low) - x(high)) step.

        That is beside those that pass right through it, of which `fade` is the share discounted away.
        Only phases that an advance leads to are followed; each is a row here, with x as a column.
        """
        landing = np.flatnonzero(waiting.advance.any(axis=0))
        holding = np.linalg.inv(waiting.leak + waiting.advance)
        onward = holding @ waiting.advance[:, landing]
        first_step = (waiting.entry @ onward).mT
        nothing = np.zeros_like(first_step)
        step, level = {OPEN: first_step, FULL: nothing}, {OPEN: nothing, FULL: nothing}
        fade = dict.fromkeys((OPEN, FULL), (holding @ waiting.leak)[:, landing][:, :, landing].mT)
        middle = {}
        for span, join in self._joins.items():
            low, high = join.lower, join.upper
            middle[span] = level[low] + (step[high] - step[low]) - fade[low] @ step[high]
            step[span] = step[low] + _times(middle[span], join.shares[0].T)
            level[span] = level[low] + level[high] - fade[low] @ level[high]
            level[span] -= _times(middle[span], join.shares[2].T)
            fade[span] = fade[low] + fade[high] - fade[low] @ fade[high]
        below = waiting.below[-1][:, landing]

        def slopes(at_least: Floats, weights: Complexes) -> tuple[Floats, Floats]:
            of_step, of_level = dict.fromkeys(step, nothing), dict.fromkeys(step, nothing)
            of_step[self._whole] = (weights[:, None] * below)[:, :, None] * at_least[0]
            of_shares = np.zeros((len(self._spans), 3, *self.flux.shape))
            for span, join in reversed(self._joins.items()):
                low, high = join.lower, join.upper
                of_shares[span, 0] = np.tensordot(of_step[span], middle[span], ((0, 1), (0, 1))).real
                of_shares[span, 2] = -np.tensordot(of_level[span], middle[span], ((0, 1), (0, 1))).real
                of_middle = _times(of_step[span], join.shares[0]) - _times(of_level[span], join.shares[2])
                of_step[low] = of_step[low] + of_step[span]
                if low != high:
                    of_step[low], of_step[high] = of_step[low] - of_middle, of_step[high] + of_middle
                of_step[high] = of_step[high] - fade[low].mT @ of_middle
                of_level[low] = of_level[low] + of_level[span] + of_middle
                of_level[high] = of_level[high] + of_level[span] - fade[low].mT @ of_level[span]
            return np.tensordot(of_step[OPEN], onward, ((0, 1), (0, 2))).real, of_shares

        return Worth(below[:, None] @ step[self._whole], slopes)


def _times(rows: Complexes, matrix: Floats) -> Complexes:
    """`rows @ matrix` as one product, not one for each discount."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)
