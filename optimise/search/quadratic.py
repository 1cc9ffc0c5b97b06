"""Convex quadratic programmes: minimise x'Hx / 2 + g'x subject to Ax <= b.

The method is Mehrotra's predictor-corrector (Nocedal and Wright, Numerical Optimization, section 16.6). With
slacks s = b - Ax and multipliers z, each step solves with H + A' diag(z / s) A. A is given in blocks that
form that product themselves: the bounds on shares have n^2 rows, but need only a few products of n by n.
"""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Protocol

import numpy as np
import scipy

from solver.arrays import Floats

# The method usually takes 10 to 25.
_MOST_ITERATIONS = 60
# Steps stop this short of the boundary; the value is the customary one.
_TO_BOUNDARY = 0.995
_FEASIBLE = 1e-11


class Rows(Protocol):
    """A block of A, with its part of b."""

    @property
    def room(self) -> Floats: ...

    def times(self, x: Floats) -> Floats: ...

    def transposed_times(self, z: Floats) -> Floats: ...

    def gram(self, scale: Floats) -> Floats:
        """A' diag(scale) A."""


@dataclass(frozen=True)
class Box:
    lowest: Floats
    highest: Floats

    @property
    def room(self) -> Floats:
        return np.concatenate([self.highest, -self.lowest])

    def times(self, x: Floats) -> Floats:
        return np.concatenate([x, -x])

    def transposed_times(self, z: Floats) -> Floats:
        return np.subtract(*z.reshape(2, -1))

    def gram(self, scale: Floats) -> Floats:
        return np.diag(scale.reshape(2, -1).sum(axis=0))


@dataclass(frozen=True)
class DenseRows:
    matrix: Floats
    room: Floats

    def times(self, x: Floats) -> Floats:
        return self.matrix @ x

    def transposed_times(self, z: Floats) -> Floats:
        return z @ self.matrix

    def gram(self, scale: Floats) -> Floats:
        return self.matrix.T @ (scale[:, None] * self.matrix)


def solve_quadratic(
    hessian: Floats, slope: Floats, blocks: Sequence[Rows], gap: float
) -> tuple[Floats, Floats]:
    """The minimiser, within `gap` in value, and the multipliers of all the rows. x = 0 must be feasible."""
    room = np.concatenate([block.room for block in blocks])
    ends = np.cumsum([len(block.room) for block in blocks])[:-1]

    def times(x: Floats) -> Floats:
        return np.concatenate([block.times(x) for block in blocks])

    def transposed_times(z: Floats) -> Floats:
        parts = zip(blocks, np.split(z, ends), strict=True)
        return np.sum([block.transposed_times(part) for block, part in parts], axis=0)

    x, slack = np.zeros(len(slope)), np.maximum(room, 0.1)
    prices = (np.abs(slope).mean() + gap) / slack
    for _ in range(_MOST_ITERATIONS):
        primal, dual = times(x) + slack - room, hessian @ x + slope + transposed_times(prices)
        if slack @ prices <= gap and np.abs(primal).max() <= _FEASIBLE:
            break
        parts = zip(blocks, np.split(prices / slack, ends), strict=True)
        try:
            factor = scipy.linalg.cho_factor(sum((block.gram(part) for block, part in parts), hessian))
        except (np.linalg.LinAlgError, ValueError):
            break  # The products z / s have outgrown floating point, so x is as good as it will get.
        aim = np.zeros(len(room))
        for is_predictor in (True, False):
            pull = (aim + prices * primal) / slack - prices
            move = scipy.linalg.cho_solve(factor, -dual - transposed_times(pull), check_finite=False)
            along = times(move)
            slack_move, price_move = -primal - along, pull + prices / slack * along
            length = 1 / max(float((-slack_move / slack).max()), float((-price_move / prices).max()), 1.0)
            if is_predictor:
                left = (slack + length * slack_move) @ (prices + length * price_move) / (slack @ prices)
                aim = left**3 * (slack @ prices) / len(room) - slack_move * price_move
        length *= _TO_BOUNDARY
        x, slack, prices = x + length * move, slack + length * slack_move, prices + length * price_move
    return x, prices
