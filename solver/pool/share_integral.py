"""Means of a node's share of the jobs over all configurations, at a cost linear in the number of nodes.

Node k's share is q / (q + Y), where Y sums the weights of the other eligible nodes. That equals the
integral over s of q exp(-s q) exp(-s Y), and exp(-s Y) is a product over independent nodes. So its
mean is a product too, under any measure that is itself a product. The product over all nodes is
formed once and node k is divided out.
"""

from collections.abc import Iterator

import numpy as np

from solver.arrays import Floats, Indices
from solver.model.routing import split
from solver.pool.groups import Groups

# Arrays of this many numbers stay in the processor's cache.
_CHUNK = 1 << 16


def quadrature(smallest: float, largest: float, step: float) -> tuple[Floats, Floats]:
    """Points s and widths with sum(widths * exp(-s x)) = 1 / x, for x from `smallest` to `largest`.

    It is the trapezoid rule in log s, with the flat stretch toward 0 squeezed. The relative error is
    about 20 exp(-pi^2 / step).
    """
    grid = np.arange(-3.4, np.log(200 * largest / smallest) + step, step)
    points = np.exp(grid - np.exp(-grid)) / (6 * largest)
    return points, step * points * (1 + np.exp(-grid))


class ShareIntegral:
    """Shares under several product measures at once.

    `up` and `down` have shape (groups, measures): the mass that one node of a group puts on being up
    and on being down. They are positive where the group's outages move jobs, and sum to at most 1.
    Results have the same shape, and integrate over the nodes other than the one they are for.
    """

    def __init__(self, groups: Groups, weights: Floats, up: Floats, down: Floats, step: float = 0.25) -> None:
        self._groups, self._weights, self._up, self._down = groups, weights, up, down
        counts, positive = groups.counts, weights > 0
        self._weighted = _Tier(groups, np.flatnonzero(positive), weights, up, down, step)
        self.while_eligible = np.zeros_like(up)
        self._standbys_anywhere = _product((up + down)[~positive], counts[~positive])
        self.while_eligible[positive] = self._weighted.shares * self._standbys_anywhere
        self._standbys = None
        if not positive.all() and groups.switching[positive].all():
            self._standbys = _Tier(groups, np.flatnonzero(~positive), np.ones(len(weights)), up, down, step)
            self._weighted_down = _product(down[positive], counts[positive])
            self.while_eligible[~positive] = self._standbys.shares * self._weighted_down

    def pull_back(self, cotangent: Floats) -> Floats:
        """Derivatives of `sum(cotangent * while_eligible)` by each group's log weight."""
        positive = self._weights > 0
        result = np.zeros(len(positive))
        result[positive] = self._weighted.pull_back(cotangent[positive] * self._standbys_anywhere)
        return result

    def mass_slopes(self, cotangent: Floats, up_growth: Floats, down_growth: Floats) -> Floats:
        """How `sum(cotangent * while_eligible)` moves as one node's masses grow at these relative rates."""
        positive, worth = self._weights > 0, cotangent * self.while_eligible
        more_up, more_down = up_growth[:, None] * self._up, down_growth[:, None] * self._down
        result = np.zeros(len(positive))
        result[positive] = self._weighted.mass_slopes(
            cotangent[positive] * self._standbys_anywhere, more_up[positive], more_down[positive]
        )
        growth = (more_up + more_down)[~positive] / (self._up + self._down)[~positive]
        result[~positive] = growth @ worth[positive].sum(axis=0)
        if self._standbys:
            result[positive] += down_growth[positive] * worth[~positive].sum()
            result[~positive] += self._standbys.mass_slopes(
                cotangent[~positive] * self._weighted_down, more_up[~positive], more_down[~positive]
            )
        return result


class LastResort:
    """Under `selective`, each node's share while every node is down."""

    def __init__(self, groups: Groups, weights: Floats) -> None:
        self._counts, self._positive = groups.counts, weights > 0
        possible = groups.stage.strategy != "fixed" and groups.switching.all()
        candidates = groups.accepts_when_down & possible
        self.shares = split(weights[groups.membership], candidates[groups.membership])[groups.first_members]

    def pull_back(self, cotangent: Floats) -> Floats:
        return self._positive * self.shares * (cotangent - self._counts * (cotangent @ self.shares))


def _product(factors: Floats, counts: Indices) -> Floats:
    """Over the first axis, each factor taken `counts` times."""
    if (counts == 1).all():
        return factors.prod(axis=0)
    return (factors ** counts.reshape(-1, *[1] * (factors.ndim - 1))).prod(axis=0)


class _Tier:
    """Nodes that compete in proportion to positive weights, as if there were no others."""

    def __init__(
        self, groups: Groups, members: Indices, weights: Floats, up: Floats, down: Floats, step: float
    ) -> None:
        self._counts, self._up, self._down = groups.counts[members], up[members], down[members]
        self._switching = groups.switching[members]
        self._weights = weights[members] / (self._counts @ weights[members])
        steady = ~self._switching
        steady_weight = float(self._counts[steady] @ self._weights[steady])
        if steady.all():
            self._points, widths = np.ones(1), np.exp(np.ones(1))
        else:
            self._points, widths = quadrature(steady_weight or self._weights.min(), 1.0, step)
        self._decay = np.exp(-np.outer(self._weights, self._points))
        # Every factor is at most 1, so whatever underflows here is negligible with one factor removed.
        self._everyone = np.outer(widths * np.exp(-steady_weight * self._points), np.ones(up.shape[1]))
        for chunk, factors in self._factors():
            self._everyone *= _product(factors, self._counts[chunk])
        self.shares = np.outer(self._weights, self._everyone.sum(axis=0))
        for chunk, factors in self._factors():
            others = np.divide(self._everyone, factors, out=factors)
            self.shares[chunk] = (self._decay[chunk, None] @ others)[:, 0] * self._weights[chunk, None]

    def _factors(self) -> Iterator[tuple[Indices, Floats]]:
        """Each switching node's factor of the mean of exp(-s Y): shape (nodes, points, measures)."""
        switching = np.flatnonzero(self._switching)
        size = max(_CHUNK // self._everyone.size, 1)
        for start in range(0, len(switching), size):
            chunk = switching[start : start + size]
            factors = self._decay[chunk, :, None] * self._up[chunk, None]
            factors += self._down[chunk, None]
            yield chunk, factors

    def pull_back(self, cotangent: Floats) -> Floats:
        steady, weights, points = ~self._switching, self._weights, self._points
        weighted = cotangent * weights[:, None]
        result = (cotangent * self.shares).sum(axis=1)
        pull = np.tile(weighted[steady].sum(axis=0), (len(points), 1))
        for chunk, factors in self._factors():
            # The node's own exp(-s q) replaces its factor, so only its down mass responds to its weight.
            inverse = np.reciprocal(factors, out=factors)
            own = inverse * weighted[chunk, None]
            own *= self._decay[chunk, :, None]
            pull += own.sum(axis=0)
            own *= inverse
            own *= self._everyone
            result[chunk] -= weights[chunk] * ((own @ self._down[chunk, :, None])[..., 0] @ points)
        pull *= self._everyone * points[:, None]
        result[steady] -= (self._counts * weights)[steady] * pull.sum()
        for chunk, factors in self._factors():
            on_others = (np.divide(pull, factors, out=factors) @ self._up[chunk, :, None])[..., 0]
            result[chunk] -= (self._counts * weights)[chunk] * (on_others * self._decay[chunk]).sum(axis=1)
        return result

    def mass_slopes(self, cotangent: Floats, more_up: Floats, more_down: Floats) -> Floats:
        weighted = cotangent * self._weights[:, None]

        def own(chunk: Indices, factors: Floats) -> Floats:
            return self._decay[chunk, :, None] * weighted[chunk, None] / factors

        pull = weighted[~self._switching].sum(axis=0) + sum(
            own(*each).sum(axis=0) for each in self._factors()
        )
        result = np.zeros(len(weighted))
        for chunk, factors in self._factors():
            on_others = pull - own(chunk, factors) / self._counts[chunk, None, None]
            growth = (self._decay[chunk, :, None] * more_up[chunk, None] + more_down[chunk, None]) / factors
            result[chunk] = (on_others * growth * self._everyone).sum(axis=(1, 2))
        return result
