"""The weights of one fleet: those that meet the goal at the least cost, or else come nearest to it."""

from collections.abc import Iterator
from contextlib import suppress

import numpy as np
import scipy

from optimise.fleets.bounds import Bounds
from optimise.fleets.goal import Correction
from optimise.fleets.model import FleetModel, TriedFleet
from solver.arrays import Flags, Floats

# Under a rule that follows the weights the unknowns are the kinds' shares; else their logarithmic weights.
_LEAST_SHARE, _SHARE_STEP, _LOG_REACH, _LOG_STEP = 1e-5, 5e-4, 4.0, 0.06
_MOST_STEPS = 25
# The search aims this far inside each limit, so that rounding cannot leave it outside.
_INSIDE = 2e-4


class _Enough(Exception):
    """Ends a descent early."""


class Weighting:
    """Remembers the best trial of the fleet so far. Arrays have one entry for each kind."""

    def __init__(self, model: FleetModel, bounds: Bounds, correction: Correction) -> None:
        self.model, self.bounds, self.correction, self.goal = model, bounds, correction, bounds.goal
        self.counts = np.array(model.counts)
        self.used: Flags = self.counts > 0
        rules = [model.models.rules[stage] for stage in bounds.catalogue.stages]
        self.follows = np.array([rule.follows_weights for rule in rules])
        self.ordered = np.array([rule.weights_are_order for rule in rules])
        self.unweighted = np.array([rule.ignores_weights for rule in rules])
        self.rates = bounds.catalogue.rates
        self.splits_cost = any(np.ptp(bounds.prices[inside & self.used]) > 0 for inside in bounds.in_stage)
        """Whether the weights change the cost."""
        self.by_capacity = np.where(self.follows, np.minimum(bounds.speeds, bounds.caps), bounds.speeds)
        self.plain = np.where(self.ordered, self.rates, self.by_capacity)
        self.even = np.where(self.follows | self.ordered, self.plain, 1.0)
        self.best: TriedFleet | None = None

    def _rank(self, trial: TriedFleet) -> tuple[float, float, float]:
        ratios = trial.ratios(self.goal, self.correction)
        if self.splits_cost:
            return max(ratios[2:].max(), 1.0), max(ratios.max(), 1.0), trial.cost
        return max(ratios[2:].max(), 1.0), max(ratios.max(), 1.0), ratios[0]

    def _try(self, weights: Floats) -> TriedFleet:
        weights = np.where(self.unweighted, np.sign(weights), weights) * self.used
        for inside in self.bounds.in_stage:
            weights[inside] = (
                weights[inside] / weights[inside].max() if weights[inside].any() else self.used[inside]
            )
        trial = self.model.at(weights.round(12))
        if self.best is None or self._rank(trial) < self._rank(self.best):
            self.best = trial
        return trial

    def _is_settled(self) -> bool:
        """Whether better weights could change neither the cost nor the verdict."""
        assert self.best is not None
        return not self.splits_cost and self.best.excess(self.goal, self.correction) <= 1

    def quick(self, earlier: Floats | None) -> TriedFleet:
        """At the `earlier` weights, which suited another fleet; or else at the better of the obvious ones."""
        starts = [self.plain, self.even]
        for weights in starts if earlier is None else [earlier]:
            self._try(weights)
            if self._is_settled():
                break
        assert self.best is not None
        return self.best

    def thorough(self, *, until_met: bool = False) -> TriedFleet:
        """After `quick`. With `until_met`, it stops as soon as nothing but the objective could improve."""
        with suppress(_Enough):
            sloped = min(map(self._try, self._slopes()), key=self._rank)
            for weights in (self.even, *self._standbys(sloped.weights)):
                self._try(weights)
            assert self.best is not None
            if until_met and self._is_settled():
                raise _Enough
            # Envoy changes its rule at equal weights, so a descent cannot start there.
            is_even = np.isin(self.best.weights, (0, 1)).all() and not self.follows.all()
            self._descend((sloped if is_even else self.best).weights, until_met)
            self._reorder()
            self._drop_tiny_shares()
        assert self.best is not None
        return self.best

    def _drop_tiny_shares(self) -> None:
        """A descent never quite reaches 0, which makes a plain standby."""
        best = self.best
        assert best is not None
        shares = best.weights * self.counts
        tiny = self.follows & self.used & (shares < 10 * _LEAST_SHARE * shares.max())
        if tiny.any():
            trial = self._try(np.where(tiny, 0.0, best.weights))
            if np.all(np.array(self._rank(trial)) <= np.array(self._rank(best)) * [1, 1, 1 + _INSIDE]):
                self.best = trial

    def _slopes(self) -> Iterator[Floats]:
        """Weights that favour the fast kinds, or the cheap ones, more and more."""
        quickness, prices = self.rates / self.rates.max(), self.bounds.prices
        for power in (0, 1, 2):
            sloped = self.by_capacity * quickness ** (power * np.where(self.follows, 0.15, 1.0))
            yield np.where(self.ordered, self.rates, sloped)
        if self.splits_cost:
            cheapness = np.exp(-prices / prices.max())
            yield np.where(self.ordered, cheapness * (1 + 1e-6 * quickness), self.by_capacity * cheapness)
            yield np.where(self.follows, self._cheapest_first(), self.by_capacity * cheapness**4)

    def _cheapest_first(self) -> Floats:
        """Each kind is filled to nine tenths of what it may be sent, in order of price."""
        weights = np.zeros(len(self.counts))
        for peak, inside in zip(self.bounds.peaks, self.bounds.in_stage, strict=True):
            order = np.flatnonzero(inside)[np.argsort(self.bounds.prices[inside])]
            filled = np.minimum(0.9 * (self.counts * self.by_capacity)[order].cumsum(), peak)
            weights[order] = np.diff(filled, prepend=0.0) / peak + _LEAST_SHARE
        return weights / np.maximum(self.counts, 1)

    def _standbys(self, weights: Floats) -> Iterator[Floats]:
        """A rule that counts jobs uses an idle node at any weight but 0, so 0 is tried for the worst."""
        needed = self.used & (self.bounds.catalogue.least > 0)
        for worse, among in ((self.bounds.prices, self.used), (-self.rates, needed)):
            for inside in self.bounds.in_stage & ~self.follows:
                for level in np.unique(worse[inside & among])[1:]:
                    yield np.where(inside & among & (worse >= level), 0.0, weights)

    def _descend(self, start: Floats, until_met: bool) -> None:
        """Sequential quadratic programming (Kraft, 1988), on differences wide enough to span the kinks."""
        free = self.used & ~self.ordered & ~self.unweighted & (self.follows | (start > 0))
        # The kinds of a family share one weight, so there is an unknown for each family.
        _, firsts, family = np.unique(
            self.bounds.catalogue.families[free], return_index=True, return_inverse=True
        )
        leaders = np.flatnonzero(free)[firsts]
        stages = self.bounds.catalogue.stages[leaders]
        if len(stages) == len(set(stages.tolist())):
            return
        follows, counts = self.follows[leaders], np.bincount(family, self.counts[free])
        totals = (self.bounds.in_stage @ (start * self.counts))[stages]
        first = np.where(follows, np.maximum(start[leaders] * counts / totals, _LEAST_SHARE), 0.0)
        steps, scale = np.where(follows, _SHARE_STEP, _LOG_STEP), self._try(start).cost
        known: dict[bytes, Floats] = {}

        def figures(point: Floats) -> Floats:
            """What is to be minimised, and then what must not be negative."""
            if (key := point.tobytes()) not in known:
                weights = start.copy()
                weights[free] = np.where(follows, np.abs(point) / counts, start[leaders] * np.exp(point))[
                    family
                ]
                trial = self._try(weights)
                if until_met and self._is_settled():
                    raise _Enough
                ratios = trial.ratios(self.goal, self.correction)
                room = np.where(ratios > 1, -np.log(np.maximum(ratios, 1.0)), 1 - ratios) - _INSIDE
                if self.splits_cost:
                    known[key] = np.append(trial.cost / scale, room)
                else:
                    is_loss = self.goal.request.measure == "loss"
                    known[key] = np.append(np.log(ratios[0]), room[1 + is_loss :])
            return known[key]

        def slopes(point: Floats) -> Floats:
            moved = [figures(point + step) - figures(point) for step in np.diag(steps)]
            return np.ascontiguousarray(np.array(moved).T / steps)

        lowest, highest = np.where(follows, _LEAST_SHARE, -_LOG_REACH), np.where(follows, 1.0, _LOG_REACH)
        scipy.optimize.minimize(  # type: ignore[call-overload]
            lambda point: figures(point)[0],
            first,
            jac=lambda point: slopes(point)[0],
            method="SLSQP",
            bounds=scipy.optimize.Bounds(lowest, highest),
            constraints={"type": "ineq", "fun": lambda x: figures(x)[1:], "jac": lambda x: slopes(x)[1:]},
            options={"maxiter": _MOST_STEPS if follows.any() else 8, "ftol": 2e-5 if follows.any() else 2e-4},
        )

    def _reorder(self) -> None:
        """Where the weights are an order, neighbours change places for as long as that helps."""
        for inside in self.bounds.in_stage & self.ordered & self.used:
            for _ in range(int(inside.sum()) - 1):
                before = self.best
                for place in range(int(inside.sum()) - 1):
                    assert self.best is not None
                    weights = self.best.weights.copy()
                    pair = np.flatnonzero(inside)[np.argsort(-weights[inside])][place : place + 2]
                    weights[pair] = weights[pair[::-1]]
                    self._try(weights)
                if self.best is before:
                    break
