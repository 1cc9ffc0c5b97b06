"""Sequential quadratic programming on a routing table.

A node's queue depends only on its own column of the table, so the Hessian has one block a node, and
each block learns from every step (partitioned BFGS). Rows differ in probability by many decades.
A general-purpose search would leave the rare ones where they started, since they hardly move the
objective; Newton's steps do not depend on a row's probability, and so move them all.
"""

from collections import deque
from dataclasses import dataclass

import numpy as np
import scipy

from optimise.limits.shares import clipped
from optimise.tables.objective import TableObjective, TablePoint
from solver.arrays import Flags, Floats

_ACCURACY = 1e-9
# A search that can get no further has still converged if a step's predicted gain is below this.
_NEAR_ENOUGH = 1e-5
# Rows have settled when no share would move by more than this.
_SETTLED = 1e-3
_MOST_STEPS = 150
_MOST_STEPS_FOR_RARE_ROWS = 25
_MEMORY = 10
_MOST_BACKTRACKS = 30
_MOST_PIVOTS = 25
# Steps aim this far inside the bound on loss, since they approach it from outside.
_MARGIN = 1e-7
_HIGHEST_PRICE = 1e6


@dataclass(frozen=True)
class TableOutcome:
    point: TablePoint
    converged: bool
    optimality: float


def table_search(
    objective: TableObjective, start: TablePoint, rows: Flags, lowest: Floats, highest: Floats
) -> TableOutcome:
    """Moves only the given `rows`, within bounds that `start` meets. The result is no worse than it."""
    return _Search(objective, start, rows, lowest, highest).run()


class _Search:
    """Slopes and Hessians here are per unit of each row's probability."""

    def __init__(
        self, objective: TableObjective, start: TablePoint, rows: Flags, lowest: Floats, highest: Floats
    ) -> None:
        self._objective, self._goal, self._rows = objective, objective.goal, rows
        self._chances = objective.tables.probabilities[rows, None]
        self._lowest, self._highest = lowest[rows], highest[rows]
        self._point = self._best = start
        self._price = 0.0
        """The Lagrange multiplier of the bound on loss."""
        self._stiffening = np.ones_like(self._chances)
        """Each row's correction to the guessed curvature. BFGS learns only about the likely rows."""
        self._history: deque[tuple[Floats, Floats]] = deque(maxlen=_MEMORY)

    def run(self) -> TableOutcome:
        goal, polishing = self._goal, 0
        for _ in range(_MOST_STEPS):
            hessians = self._hessians()
            step = self._step(hessians)
            gain = -float((self._chances * self._slope(self._point) * step).sum())
            noise = _ACCURACY / 10 + 10 * self._point.rounding
            done = gain <= 10 * noise and (goal.allows(self._point) or self._price >= _HIGHEST_PRICE)
            polishing += done
            if done and (np.abs(step).max() <= _SETTLED or polishing > _MOST_STEPS_FOR_RARE_ROWS):
                break
            trial = self._line_search(step, gain, noise) if gain >= -noise else None
            if trial is None:
                if not self._history:
                    break
                self._history.clear()
                continue
            self._learn(trial, hessians)
            self._point = trial
            if goal.prefers(trial, self._best, noise):
                self._best = trial
        left = abs(gain) / 2 + max(goal.cost(self._best) - goal.cost(self._point), 0.0)
        return TableOutcome(self._best, goal.allows(self._best) and left <= _NEAR_ENOUGH, left)

    def _slope(self, point: TablePoint, price: float | None = None) -> Floats:
        """Of the Lagrangian."""
        price = self._price if price is None else price
        slope = self._goal.cost_gradient(point)
        if price:
            slope = slope + price * self._goal.excess_gradient(point)
        return slope[self._rows] / self._chances

    def _merit(self, point: TablePoint) -> float:
        return self._goal.cost(point) + (self._price * self._goal.excess(point) if self._price else 0.0)

    def _hessians(self) -> Floats:
        """Shape (nodes, rows, rows): the guessed curvature, corrected by the last few steps."""
        point, chances = self._point, self._chances[:, 0]
        slopes = np.abs(self._slope(point, 0.0) + (self._goal.measure != "loss"))
        slopes += np.abs(self._slope(point) - self._slope(point, 0.0))
        slopes = np.maximum(slopes, 1e-3 * (chances @ (slopes * point.weights[self._rows])).sum() + 1e-12)
        diagonal = (self._stiffening * slopes * point.curvature[self._rows]).T
        # A node's mean load ties its rows together.
        loading = (chances @ slopes) / self._objective.spare_shares(point.weights)
        hessians = diagonal[:, :, None] * np.eye(len(chances)) + loading[:, None, None] * chances
        for moves, changes in self._history:
            for hessian, move, change in zip(hessians, moves.T, changes.T, strict=True):
                expected = hessian @ move
                seen, predicted = (chances * move) @ change, (chances * move) @ expected
                if predicted > _ACCURACY / 1e3 and seen > 0:  # A node that drops jobs can be concave.
                    # Powell's damping keeps the block well conditioned.
                    trust = 1.0 if seen >= 0.2 * predicted else 0.8 * predicted / (predicted - seen)
                    mixed = trust * change + (1 - trust) * expected
                    hessian += np.outer(mixed, chances * mixed / ((chances * move) @ mixed))
                    hessian -= np.outer(expected, chances * expected / predicted)
        return hessians

    def _learn(self, trial: TablePoint, hessians: Floats) -> None:
        move = (trial.weights - self._point.weights)[self._rows]
        change = self._slope(trial) - self._slope(self._point)
        self._history.append((move, change))
        seen = (move * change).sum(axis=1)
        predicted = np.einsum("rn,nr->r", move, (hessians @ move.T[:, :, None])[..., 0])
        moved = (np.abs(move).max(axis=1) > 1e-6) & (predicted > 0)
        self._stiffening[moved, 0] *= np.clip(seen[moved] / predicted[moved], 0.5, 3.0)
        self._stiffening = np.clip(self._stiffening, 1e-4, 1e4)

    def _step(self, hessians: Floats) -> Floats:
        """Also sets the price, to the least at which the step is predicted to meet the bound on loss."""
        goal, point = self._goal, self._point
        programme = _RowProgramme(hessians, point.weights[self._rows], self._lowest, self._highest)
        if goal.max_loss is not None:
            normal = goal.excess_gradient(point)[self._rows]

            def excess(price: float) -> float:
                step = programme.solve(self._slope(point, price))
                return goal.excess(point) + _MARGIN + float((normal * step).sum())

            highest = min(4 * self._price + 0.1, _HIGHEST_PRICE)
            if excess(0.0) <= 0:
                self._price = 0.0
            elif excess(highest) >= 0:
                self._price = highest
            else:
                self._price = float(
                    scipy.optimize.brentq(excess, 0.0, highest, xtol=1e-14, rtol=1e-9, disp=False)
                )
        return programme.solve(self._slope(point))

    def _line_search(self, step: Floats, gain: float, noise: float) -> TablePoint | None:
        length = 1.0
        for _ in range(_MOST_BACKTRACKS):
            shares = self._point.weights.copy()
            shares[self._rows] += length * step
            trial = self._objective(np.maximum(shares, 0.0))
            if trial is None:
                length /= 2
                continue
            rise = self._merit(trial) - self._merit(self._point)
            if rise <= noise * (1 + self._price) - 1e-4 * length * gain:
                return trial
            if length * gain <= noise / 100:
                break
            length *= max(length * gain / (2 * (rise + length * gain)), 0.1)
        return None


class _RowProgramme:
    """Minimises a quadratic over steps that keep each row's sum and leave every share within its bounds.

    It is the primal-dual active-set method, and each solution starts from the last one's set.
    """

    def __init__(self, hessians: Floats, shares: Floats, lowest: Floats, highest: Floats) -> None:
        self._hessians, self._shares, self._lowest, self._highest = hessians, shares.T, lowest.T, highest.T
        # A bound of 1 is implied by the row's sum.
        self._ceiling = np.where(self._highest < 1, self._highest, np.inf)
        self._capped = np.zeros(self._shares.shape, dtype=bool)
        """Among the shares that are not free, those held at the upper bound."""
        free = self._shares > self._lowest
        free[self._shares.argmax(axis=0), np.arange(free.shape[1])] = True
        self._release(free)

    def _release(self, free: Flags) -> None:
        self._free = free
        self._inverses = np.zeros_like(self._hessians)
        for inverse, hessian, each in zip(self._inverses, self._hessians, free, strict=True):
            inverse[np.ix_(each, each)] = np.linalg.inv(hessian[np.ix_(each, each)])
        self._coupling = np.linalg.inv(self._inverses.sum(axis=0))

    def solve(self, slope: Floats) -> Floats:
        for _ in range(_MOST_PIVOTS):
            held = np.where(
                self._free, 0.0, np.where(self._capped, self._highest, self._lowest) - self._shares
            )
            pull = slope.T + _each_times(self._hessians, held)
            level = self._coupling @ (_each_times(self._inverses, pull) - held).sum(axis=0)
            step = held + _each_times(self._inverses, level - pull)
            reached, dearness = self._shares + step, slope.T + _each_times(self._hessians, step) - level
            is_pulled_in = np.where(self._capped, -dearness, dearness) < -1e-12 * np.abs(level)
            is_inside = (reached > self._lowest) & (reached < self._ceiling)
            free = np.where(self._free, is_inside, is_pulled_in & (self._highest > self._lowest))
            capped = ~free & np.where(self._free, reached >= self._ceiling, self._capped)
            self._free_one_a_row(free, capped, dearness)
            if (free == self._free).all() and (capped == self._capped).all():
                break
            self._capped = capped
            self._release(free)
        total = np.maximum(reached, 0.0).sum(axis=0)
        return clipped((np.maximum(reached, 0.0) / total).T, self._lowest.T, self._highest.T) - self._shares.T

    def _free_one_a_row(self, free: Flags, capped: Flags, dearness: Floats) -> None:
        """A row with every share on a bound frees the one that can best make up its sum."""
        for row in np.flatnonzero(~free.any(axis=0)):
            is_short = np.where(capped[:, row], self._highest[:, row], self._lowest[:, row]).sum() < 1
            able = (self._highest[:, row] > self._lowest[:, row]) & (capped[:, row] != is_short)
            cost = dearness[:, row] if is_short else -dearness[:, row]
            node = np.where(able, cost, np.inf).argmin() if able.any() else self._shares[:, row].argmax()
            free[node, row], capped[node, row] = True, False


def _each_times(matrices: Floats, vectors: Floats) -> Floats:
    return (matrices @ vectors[:, :, None])[..., 0]
