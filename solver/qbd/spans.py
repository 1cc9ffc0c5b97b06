"""Runs of consecutive levels, reduced to their two ends, and how two such runs are joined.

With x(n) for the probability of level n or higher, the flows across the cut below level n balance when

    (x(n-1) - x(n)) up + (x(n+1) - x(n)) down(n) = x(n) leak.

Eliminating the inside of a span of levels leaves the same form between its two ends. The leak is carried
apart from the far larger `up` and `down` and never found by subtraction, which keeps rare events and zero
drift accurate.
"""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from solver.arrays import Floats
from solver.qbd.algebra import Complexes, inverse

MAX_DOUBLINGS = 220
# An unlimited queue is cut off at twice the length over which it decays by this factor.
NEGLIGIBLE = 1e-11


class Span(NamedTuple):
    """Its ends exchange `up` and `down` and lose their leaks; the `sum`s give the sum of x inside."""

    up: Floats
    down: Floats
    low_leak: Floats
    high_leak: Floats
    low_sum: Floats
    high_sum: Floats

    @classmethod
    def of_one_level(cls, up: Floats, down: Floats) -> "Span":
        zero = np.zeros_like(up)
        return cls(up, down, zero, zero, zero, zero)


class Meeting(NamedTuple):
    """The level at which two spans were joined. There, x is x(low) shares[0] + x(high) shares[1]."""

    shares: Floats
    """Three matrices that sum to the identity; the last is the leak's."""
    holding: Floats
    low_down: Floats
    high_up: Floats
    middle_sum: Floats

    @property
    def reach(self) -> float:
        """How much of x at the lower end is left here, in the phase where that is most."""
        return float(np.abs(self.shares[0]).max())

    def pull_back(self, of: Span, of_shares: Floats | float = 0.0) -> tuple[Span, Span]:
        """Derivatives by the lower and the higher span, given those by the joined span and by `shares`."""
        from_low, from_high, leaked = self.shares
        by_shares = of_shares + np.array(
            [
                of.up @ self.high_up.T + of.low_sum @ self.middle_sum.T,
                of.down @ self.low_down.T + of.high_sum @ self.middle_sum.T,
                of.low_leak @ self.low_down.T + of.high_leak @ self.high_up.T,
            ]
        )
        of_rates = (by_shares - paired(self.shares, by_shares)) @ self.holding.T
        of_middle = from_low.T @ of.low_sum + from_high.T @ of.high_sum
        of_low_down = from_high.T @ of.down + leaked.T @ of.low_leak
        of_high_up = from_low.T @ of.up + leaked.T @ of.high_leak
        return (
            Span(of_rates[0], of_low_down, of.low_leak, of_rates[2], of.low_sum, of_middle),
            Span(of_high_up, of_rates[1], of_rates[2], of.high_leak, of_middle, of.high_sum),
        )


def join(low: Span, high: Span, leak: Floats, conserving: Callable[[Floats], Floats]) -> tuple[Span, Meeting]:
    """`conserving` removes from a leak the probability that rounding would make it lose."""
    rates = np.array([low.up, high.down, low.high_leak + leak + high.low_leak])
    holding = inverse(rates.sum(axis=0))
    shares = rates @ holding
    from_low, from_high, leaked = shares
    middle_sum = np.eye(len(leak)) + low.high_sum + high.low_sum
    joined = Span(
        up=from_low @ high.up,
        down=from_high @ low.down,
        low_leak=conserving(low.low_leak + leaked @ low.down),
        high_leak=conserving(high.high_leak + leaked @ high.up),
        low_sum=low.low_sum + from_low @ middle_sum,
        high_sum=high.high_sum + from_high @ middle_sum,
    )
    return joined, Meeting(shares, holding, low.down, high.up, middle_sum)


def paired(left: Complexes, right: Complexes) -> Floats:
    """The real part of the sum of the outer products of matching rows."""
    left, right = left.reshape(-1, left.shape[-1]), right.reshape(-1, right.shape[-1])
    if np.iscomplexobj(left):
        return np.concatenate([left.real, left.imag]).T @ np.concatenate([right.real, -right.imag])
    return left.T @ right
