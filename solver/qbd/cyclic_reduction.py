"""Repeating levels with no drop, finite or not, in time logarithmic in their number.

A span of levels (`solver.qbd.spans`) is joined to itself again and again: this is cyclic reduction.
"""

from dataclasses import dataclass
from typing import Literal

import numpy as np

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd import spans
from solver.qbd.algebra import Complexes
from solver.qbd.chain import LevelChain
from solver.qbd.spans import MAX_DOUBLINGS, NEGLIGIBLE, Meeting, Span, paired
from solver.qbd.tail import TailSlopes, TailValue, Waiting

Addition = Literal["itself", "one level", "the top"]


@dataclass(frozen=True)
class Join:
    """A span of `length` levels gains `addition`."""

    length: int
    addition: Addition
    meeting: Meeting

    @property
    def shares(self) -> Floats:
        return self.meeting.shares


class CyclicReduction:
    """The chain's `Tail`, if `down` were its only way down but for resets."""

    def __init__(self, chain: LevelChain, down: Floats) -> None:
        last, self._conserving = chain.last_explicit, chain.conserving
        up, self._leak = chain.level(last).up, chain.repeating_leak
        length = None if chain.top is None else chain.top - last
        self._unit = self._whole = Span.of_one_level(up, down)
        self._length = 1
        self._joins: list[Join] = []
        self.top = self.ratio = np.zeros_like(up)
        if length is None:
            self._double_until_empty()
        elif length == 0:
            self.top = np.eye(len(up))
        else:
            for bit in f"{length:b}"[1:]:
                self._join("itself")
                if bit == "1":
                    self._join("one level")
            self.top = self._join("the top").shares[0]
        self.flux, self.beyond = self._whole.down + self._whole.low_leak, self._whole.low_sum

    def _double_until_empty(self) -> None:
        for _ in range(MAX_DOUBLINGS):
            reach = self._join("itself").meeting.reach
            if reach < NEGLIGIBLE:
                return
            if not reach < 1e70:
                break
        raise beyond_precision()

    def _join(self, addition: Addition) -> Join:
        high = self._whole if addition == "itself" else self._unit
        self._whole, meeting = spans.join(self._whole, high, self._leak, self._conserving)
        self._joins.append(Join(self._length, addition, meeting))
        self._length += self._length if addition == "itself" else 1
        return self._joins[-1]

    def at_least(self, start: Floats, count: int) -> Floats:
        """Undo the joins in turn, splitting each copy of the span that begins below `count`."""
        rows = np.zeros((count, len(start)))
        rows[0] = start
        feet, lows, highs = np.zeros(1, dtype=int), start[None], np.zeros((1, len(start)))
        for join in reversed(self._joins):
            middles = lows @ join.shares[0] + highs @ join.shares[1]
            meetings = feet + min(join.length, count)
            wanted = meetings < count
            rows[meetings[wanted]] = middles[wanted]
            again = wanted & (join.addition == "itself")
            feet, lows = np.append(feet, meetings[again]), np.vstack([lows, middles[again]])
            highs = np.vstack([middles, highs[again]])
        return rows

    def up_slope(self, slopes: TailSlopes) -> Floats:
        return self.rate_slopes(slopes)[0]

    def rate_slopes(self, slopes: TailSlopes) -> tuple[Floats, Floats]:
        """The derivatives by `up` and by `down`."""
        zero = np.zeros_like(self.flux)
        of = Span(zero, slopes.flux, slopes.flux, zero, slopes.beyond, zero)
        of_up, of_down = zero.copy(), zero.copy()
        for index, join in reversed(list(enumerate(self._joins))):
            of_shares = np.zeros_like(join.shares)
            if slopes.inner is not None:
                of_shares[::2] += slopes.inner[index]
            if join.addition == "the top":
                of_shares[0] += slopes.top
            of_low, of_high = join.meeting.pull_back(of, of_shares)
            if join.addition == "itself":
                of = Span(*map(np.add, of_low, of_high))
            else:
                of, of_up, of_down = of_low, of_up + of_high.up, of_down + of_high.down
        return of_up + of.up, of_down + of.down

    def value(self, waiting: Waiting) -> TailValue:
        """Jobs leave the foot of a span at the rate x(high) level + (x(low) - x(high)) step.

        That is beside those that pass right through it, of which `fade` is the share discounted away.
        Only phases that an advance leads to are followed; each is a row here, with x as a column.
        """
        landing = np.flatnonzero(waiting.advance.any(axis=0))
        holding = np.linalg.inv(waiting.leak + waiting.advance)
        onward = holding @ waiting.advance[:, landing]
        unit_step = (waiting.entry @ onward).mT
        unit_fade = (holding @ waiting.leak)[:, landing][:, :, landing].mT
        step, level, fade, history = unit_step, np.zeros_like(unit_step), unit_fade, []
        for join in self._joins:
            if join.addition == "itself":
                middle = level - fade @ step
                level, longer_fade = 2 * level - fade @ level, 2 * fade - fade @ fade
            elif join.addition == "one level":
                middle = level - step + unit_step - fade @ unit_step
                longer_fade = fade + unit_fade - fade @ unit_fade
            else:
                middle, longer_fade = level - step, fade
            history.append((fade, middle))
            fade = longer_fade
            step = step + _times(middle, join.shares[0].T)
            level = level - _times(middle, join.shares[2].T)
        below = waiting.below[-1][:, landing]

        def slopes(at_least: Floats, weights: Complexes) -> tuple[Floats, Floats]:
            of_step = (weights[:, None] * below)[:, :, None] * at_least[0]
            of_level, of_unit_step, of_shares = np.zeros_like(of_step), np.zeros_like(of_step), []
            for join, (fade, middle) in zip(self._joins[::-1], history[::-1], strict=True):
                of_shares.append([paired(of_step, middle), -paired(of_level, middle)])
                of_middle = _times(of_step, join.shares[0]) - _times(of_level, join.shares[2])
                if join.addition == "itself":
                    of_step, of_level = of_step - fade.mT @ of_middle, 2 * of_level - fade.mT @ of_level
                else:
                    of_step = of_step - of_middle
                if join.addition == "one level":
                    of_unit_step += of_middle - fade.mT @ of_middle
                of_level = of_level + of_middle
            return paired(of_step + of_unit_step, onward.mT), np.array(of_shares[::-1])

        return TailValue(below[:, None] @ step, slopes)


def _times(rows: Complexes, matrix: Floats) -> Complexes:
    """`rows @ matrix` as one product, not one for each discount."""
    return (rows.reshape(-1, len(matrix)) @ matrix).reshape(rows.shape)
