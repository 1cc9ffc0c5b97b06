"""Bounds on nodes' shares, as linear inequalities in their weights.

In a configuration j whose eligible nodes have the total weight T_j, node k's share is w_k / T_j. So
"share at most c" is w_k - c T_j <= 0, and "at least c" is its negative: together, a convex cone.
"""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
import scipy

from optimise.search.quadratic import Box, Rows, solve_quadratic
from solver.arrays import Flags, Floats, Indices

# A share within this of its bound, relatively, meets it.
SLACK = 1e-9
# A step is first solved against this many configurations: in a large pool only the heaviest outages bind.
_AT_FIRST = 32


@dataclass(frozen=True)
class ShareBounds:
    """Arrays are configurations by weights. One weight may stand for several nodes."""

    eligible: Floats
    """How many nodes with each weight share the jobs."""
    bounds: Floats
    """On the share of one such node; NaN for none."""
    signs: Floats
    """For each configuration: 1 if its bounds are from above, -1 if from below."""
    totals: Floats
    """For each stage, how many of its nodes have each weight."""
    inside: Floats
    """Weights that meet every bound, all above 0."""

    @classmethod
    def none(cls, counts: Indices) -> "ShareBounds":
        """For a stage with no limits, whose weights stand for so many nodes each."""
        ones = np.ones((1, len(counts)))
        return cls(ones * counts, ones * np.nan, np.ones(1), ones * counts, ones[0])

    @classmethod
    def side_by_side(cls, stages: Sequence["ShareBounds"]) -> "ShareBounds":
        """For the weights of several stages in turn."""
        stacked = scipy.linalg.block_diag
        own = stacked(*(np.ones_like(each.bounds) for each in stages)) > 0
        return cls(
            stacked(*(each.eligible for each in stages)),
            np.where(own, stacked(*(each.bounds for each in stages)), np.nan),
            np.concatenate([each.signs for each in stages]),
            stacked(*(each.totals for each in stages)),
            np.concatenate([each.inside for each in stages]),
        )

    def normalised(self, weights: Floats) -> Floats:
        return weights / ((self.totals @ weights) @ (self.totals > 0))

    def excesses(self, weights: Floats) -> Floats:
        """For each configuration, the most by which a share passes its bound, relatively."""
        # Where every eligible weight is 0 the jobs are split equally.
        offered = np.where((self.eligible @ weights > 0)[:, None], weights, 1.0)
        shares = offered / (self.eligible * offered).sum(axis=1, keepdims=True)
        return np.fmax.reduce(self.signs[:, None] * (shares / self.bounds - 1), axis=1, initial=-1.0)

    def hold(self, weights: Floats) -> bool:
        return bool((self.excesses(weights) <= SLACK).all())

    def toward(self, allowed: Floats, wanted: Floats) -> Floats:
        """The weights on the line from `allowed` to `wanted` that are nearest to it and meet the bounds."""
        near, far = (
            self.signs[:, None]
            * (each / self.bounds - (self.eligible @ each)[:, None] * (1 + self.signs[:, None] * SLACK / 2))
            for each in (allowed, wanted)
        )
        crossing = far > np.maximum(near, 0.0)
        part = (np.maximum(-near[crossing], 0.0) / (far - near)[crossing]).min(initial=1.0)
        return (1 - part) * allowed + part * wanted

    def nearest(self, weights: Floats) -> Floats:
        """The weights themselves if they meet the bounds; else the chi-squared nearest that do."""
        if self.hold(weights):
            return weights
        base = self.normalised(self.inside)
        metric, wanted = self.totals.sum(axis=0) * base, self.normalised(weights) / base - 1
        box = Box(np.full(len(base), 1e-9 - 1), 1 / metric)
        step, _ = self.best_step(base, np.diag(metric), -metric * wanted, [box], 1e-12)
        return self.normalised(base * (1 + step))

    def best_step(
        self, weights: Floats, hessian: Floats, slope: Floats, others: Sequence[Rows], gap: float
    ) -> tuple[Floats, Floats]:
        """The d that minimises a quadratic while `weights * (1 + d)` meets the bounds, with its multipliers.

        Those of `others` come first. The weights are above 0, and meet the bounds.
        """
        shares = self.totals * weights / (self.totals @ weights)[:, None]
        # Scaling a stage's weights changes nothing, so the step is held to keep their sum.
        hessian = hessian + (1 + 10 * np.trace(hessian)) * shares.T @ shares
        chosen, excesses = np.zeros(len(self.signs), dtype=bool), self.excesses(weights)
        while True:
            excesses[chosen] = -np.inf
            chosen[np.argsort(-excesses)[:_AT_FIRST]] = True
            step, prices = solve_quadratic(hessian, slope, [*others, _ShareRows(self, chosen, weights)], gap)
            excesses = self.excesses(weights * (1 + step))
            if not (excesses[~chosen] > SLACK / 2).any():
                return self.toward(weights, weights * (1 + step)) / weights - 1, prices


class _ShareRows:
    """Row (j, k) is sign_j (r_jk (1 + d_k) - p_j (1 + d)) <= 0: p_j the shares, r_jk share over bound."""

    def __init__(self, bounds: ShareBounds, chosen: Flags, weights: Floats) -> None:
        totals = (bounds.eligible[chosen] @ weights)[:, None]
        ratios, signs = weights / totals / bounds.bounds[chosen], bounds.signs[chosen, None]
        self._used = np.isfinite(ratios)
        self._own = signs * np.where(self._used, ratios, 0.0)
        self._shares = signs * bounds.eligible[chosen] * weights / totals
        # Steps stop a hair inside, so that rounding leaves no share past its bound.
        self.room = np.maximum((signs - self._own)[self._used] - SLACK / 10, 0.0) + SLACK / 1e3

    def _spread(self, values: Floats) -> Floats:
        table = np.zeros(self._used.shape)
        table[self._used] = values
        return table

    def times(self, x: Floats) -> Floats:
        return (self._own * x - (self._shares @ x)[:, None])[self._used]

    def transposed_times(self, z: Floats) -> Floats:
        table = self._spread(z)
        return (table * self._own).sum(axis=0) - table.sum(axis=1) @ self._shares

    def gram(self, scale: Floats) -> Floats:
        table = self._spread(scale)
        half = (table.sum(axis=1, keepdims=True) / 2 * self._shares - table * self._own).T @ self._shares
        return np.diag((table * self._own**2).sum(axis=0)) + half + half.T
