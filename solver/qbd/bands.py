"""A queue whose service rate depends on its length, in time logarithmic in the length of a backlog.

The levels are cut into bands. Each has one service rate and a power of two of levels, so it is built by
doubling, and the bands are joined from the bottom up (`solver.qbd.spans`). Every join is recorded, and the
record is read backwards for derivatives and for the distribution.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats
from solver.precision import beyond_precision
from solver.qbd.spans import MAX_DOUBLINGS, NEGLIGIBLE, Meeting, Span, join


@dataclass(frozen=True)
class Band:
    rate: float
    doublings: int

    @property
    def length(self) -> int:
        return 1 << self.doublings


@dataclass(frozen=True)
class ServiceRates:
    """The rate at which jobs complete at each level, from level 1 up."""

    bands: Sequence[Band]
    final_rate: float | None
    """At every level above the bands. None if the last band ends at the top level, which refuses arrivals."""
    monotone_from: int
    """From this level on the rate only moves toward `final_rate`, so a queue that has died out stays so."""


@dataclass(frozen=True, eq=False)
class _Piece:
    span: Span
    length: int
    parts: "tuple[_Piece, _Piece, Meeting] | None" = None


class BandedLevels:
    """The long-run distribution of a stable queue that moves by one level at a time.

    Args:
        generator: The changes of phase, which never change the level.
        up: The arrival rates, at every level.
        down: The service rates by phase, to be multiplied by each level's rate.
        phases: The long-run distribution of the phase.
        ones: The column that sums a distribution.
    """

    def __init__(
        self, generator: Floats, up: Floats, down: Floats, phases: Floats, ones: Floats, rates: ServiceRates
    ) -> None:
        self._leak, self._up, self._down, self._phases, self._ones = -generator, up, down, phases, ones
        self._pieces: list[_Piece] = []
        self._doubled: dict[float, list[_Piece]] = {}
        self._has_top = rates.final_rate is None
        self._whole = self._build(rates)
        self.mean_level = float(phases @ self._whole.span.low_sum @ ones)
        if not np.isfinite(self.mean_level):
            raise beyond_precision()

    def _build(self, rates: ServiceRates) -> _Piece:
        """The span from level 0 to a level that is never reached."""
        whole = self._band(Band(0.0, 0))
        for band in rates.bands:
            if self._has_top and band is rates.bands[-1]:
                # The top level is made the last meeting, whose shares then give its probability.
                for doublings in reversed(range(band.doublings)):
                    whole = self._join(whole, self._band(Band(band.rate, doublings)))
                return self._join(whole, self._band(Band(band.rate, 0)))
            whole = self._join(whole, self._band(band))
            if not self._has_top and whole.length > rates.monotone_from and _has_died_out(whole):
                break
        assert rates.final_rate is not None
        for doublings in range(1, MAX_DOUBLINGS):
            if _has_died_out(tail := self._band(Band(rates.final_rate, doublings))):
                return self._join(whole, tail)
        raise beyond_precision()

    def _band(self, band: Band) -> _Piece:
        if band.rate not in self._doubled:
            self._pieces.append(_Piece(Span.of_one_level(self._up, band.rate * self._down), 1))
            self._doubled[band.rate] = [self._pieces[-1]]
        doubled = self._doubled[band.rate]
        while len(doubled) <= band.doublings:
            doubled.append(self._join(doubled[-1], doubled[-1]))
        return doubled[band.doublings]

    def _join(self, low: _Piece, high: _Piece) -> _Piece:
        span, meeting = join(low.span, high.span, self._leak, self._conserving)
        self._pieces.append(_Piece(span, low.length + high.length, (low, high, meeting)))
        return self._pieces[-1]

    def _conserving(self, leak: Floats) -> Floats:
        return leak - self._ones[:, None] * (self._phases @ leak)

    @property
    def entries(self) -> int:
        """About how many numbers the record of the joins holds."""
        return 11 * len(self._pieces) * self._leak.size

    @property
    def top(self) -> Floats:
        """The probability of the top level, by phase; 0 if there is none."""
        assert self._whole.parts
        return self._has_top * self._phases @ self._whole.parts[2].shares[0]

    def at_least(self, count: int) -> Floats:
        """The probability of level n or higher, for n below `count`."""
        chances = np.zeros(count)
        chances[0] = 1.0
        waiting = [(self._whole, 0, self._phases, 0 * self._phases)]
        while waiting:
            piece, foot, at_foot, at_head = waiting.pop()
            if piece.parts and foot + 1 < count:
                low, high, meeting = piece.parts
                between = at_foot @ meeting.shares[0] + at_head @ meeting.shares[1]
                if (level := foot + low.length) < count:
                    chances[level] = between @ self._ones
                waiting += [(low, foot, at_foot, between), (high, level, between, at_head)]
        return chances

    def up_slope(self, by_mean_level: float, by_top: Floats) -> Floats:
        """The derivative of `by_mean_level * mean_level + top @ by_top` by each entry of `up`."""
        slope = np.zeros_like(self._up)
        whole = Span.of_one_level(slope, slope)._replace(low_sum=np.outer(self._phases, self._ones))
        slopes = {self._whole: by_mean_level * np.array(whole)}
        of_top = np.array([self._has_top * np.outer(self._phases, by_top), slope, slope])
        for piece in reversed(self._pieces):
            if (found := slopes.pop(piece, None)) is None:
                continue
            if piece.parts is None:
                slope += Span(*found).up
                continue
            parts = piece.parts[2].pull_back(Span(*found), of_top if piece is self._whole else 0.0)
            for half, part in zip(piece.parts[:2], parts, strict=True):
                slopes[half] = slopes.get(half, 0.0) + np.array(part)
        return slope


def _has_died_out(piece: _Piece) -> bool:
    assert piece.parts
    if not (reach := piece.parts[2].reach) < 1e70:
        raise beyond_precision()
    return reach < NEGLIGIBLE
