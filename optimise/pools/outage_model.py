"""A rough model of a pool, cheap enough for Newton's method. It gives the search a start and a Hessian.

With many servers, a node's delay is flat until an outage of another would overload it, and then climbs
steeply. A search that must learn each such edge from gradients takes hundreds of steps. This model knows
where they are.

It has a row j for all nodes up, and for each of the heaviest outages, with the probability P_j and the rate
r_j at which it ends. There node k has the load rho and the speed s. While its servers are full, its line is
geometric with the ratio z that solves s z^2 - (rho s + s + r_j) z + rho s = 0. That is rho for a load well
below 1, and gives the fluid backlog (rho - 1) s / r_j above 1. Erlang's delay formula gives the chance that
they are full.

The objective is the sum over j and k of P_j f(rho). A relative change d in the weights changes log rho by
d_k - shares_j . d, so the Gauss-Newton Hessian is the sum of P_j rho^2 f''(rho) times the squares of those.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from solver.arrays import Floats
from solver.node.many_server.blocking import erlang_loss
from solver.node.mixture import Mixture
from solver.pool.groups import Groups
from solver.pool.solution import Measure, percentile

# Outages of so many nodes alone, and of pairs among so many. More made no search in benchmarks/web_pool.py
# shorter.
_SINGLES, _PAIRED = 12, 4
# Loads are differenced over this share of themselves, which is well within the width of any edge.
_STEP = 2e-5
# With all nodes up the line is still given an end, this slow beside its speed, so that overload costs a
# finite sum.
_ALL_UP_ENDING = 1e-12


class OutageModel:
    """An `Objective`. `smoothing` makes outages that much likelier and shorter, which rounds the edges."""

    def __init__(
        self, groups: Groups, arrival_rate: float, measure: Measure, mixture: Mixture, smoothing: float = 1.0
    ) -> None:
        self.groups, self.measure = groups, measure
        self.speeds, self.service_rates = groups.each("speed"), groups.each("service_rate")
        self.servers = groups.each("usable_servers")
        down = groups.each("unavailability")
        time_left = (
            (1 + groups.each("repair_cv") ** 2) / 2 / np.where(down > 0, groups.each("repair_rate"), 1.0)
        )
        self.own_outages = down * ~groups.switching
        """The time down of a node that gets jobs all the same."""
        self.own_waits = self.own_outages * time_left

        harm = groups.switching * groups.counts * down * time_left * self.speeds**2
        heaviest = [group for group in np.argsort(-harm)[:_SINGLES].tolist() if harm[group]]
        outages = [(), *((group,) for group in heaviest), *combinations(heaviest[:_PAIRED], 2)]
        stopped = np.array([np.isin(np.arange(len(groups)), each) for each in outages], dtype=float)
        stopped = stopped[(groups.counts - stopped).any(axis=1)]
        chances = np.where(stopped > 0, groups.counts * down, 1.0).prod(axis=1)
        chances[1:] *= smoothing
        ending = smoothing * (stopped @ (1 / time_left))[:, None] + _ALL_UP_ENDING * self.speeds

        factors, shares = mixture.factors, mixture.shares
        self.rows = len(stopped)
        """For each level of traffic, the first of which has all nodes up."""
        self.present = np.tile(groups.counts - stopped, (len(factors), 1))
        self.eligible = self.present * (1 - down * groups.switching)
        self.chances = np.outer(shares, chances).reshape(-1, 1) * self.eligible
        self.rates = arrival_rate * np.repeat(factors, self.rows)[:, None]
        self.ending = np.tile(ending, (len(factors), 1)) / self.speeds

    def __call__(self, weights: Floats) -> "RoughPoint | None":
        point = RoughPoint(self, weights / (self.groups.counts @ weights))
        return point if point.usual.max() < 1 else None


class RoughPoint:
    """Arrays are rows by groups. A first axis of three has the load itself, and just above and below it."""

    def __init__(self, model: OutageModel, weights: Floats) -> None:
        self._model, self.weights = model, weights
        totals = np.maximum(model.eligible @ weights, 1e-300)[:, None]
        self._shares = model.eligible * weights / totals
        self._loads = np.where(model.present > 0, model.rates * weights / totals / model.speeds, 0.0)
        self.usual = np.repeat(self._loads[:: model.rows], model.rows, axis=0)
        """The loads with all nodes up."""

    @cached_property
    def _lines(self) -> tuple[Floats, Floats, Floats]:
        """The loads, 1 - z, and the chance that all servers are busy."""
        model = self._model
        loads = self._loads * (1 + _STEP * np.array([0, 1, -1]))[:, None, None]
        excess = loads - 1 + model.ending
        root = np.sqrt(excess**2 + 4 * model.ending)
        gaps = np.where(excess > 0, 2 * model.ending / (root + np.abs(excess)), (root - excess) / 2)
        loss = erlang_loss(model.servers, loads * model.servers)
        return loads, gaps, loss / (gaps + (1 - gaps) * loss)

    def _spare(self) -> Floats:
        """What is left to drain a backlog. It is differenced only in the rows with all nodes up."""
        spare = np.broadcast_to(1 - self.usual, self._lines[0].shape).copy()
        spare[:, :: self._model.rows] = 1 - self._lines[0][:, :: self._model.rows]
        return np.maximum(spare, 1e-6)

    def _jobs(self) -> tuple[Floats, Floats]:
        """The jobs present, in two parts. The second is still to be divided by `_spare`."""
        model, (loads, gaps, busy) = self._model, self._lines
        in_line = busy * (1 - gaps) / gaps
        return (
            loads * model.servers + in_line,
            in_line**2 * model.ending + model.own_waits * model.speeds * loads,
        )

    def _late(self, deadline: float) -> tuple[Floats, Floats]:
        """The rate of jobs that take longer, in the same two parts."""
        model, (loads, gaps, busy) = self._model, self._lines
        waiting, serving = gaps * model.speeds * deadline, model.service_rates * deadline
        apart = np.maximum(np.abs(waiting - serving), 1e-9)
        delayed = busy * serving * np.exp(-np.minimum(waiting, serving)) * -np.expm1(-apart) / apart
        draining = delayed * model.ending / gaps + model.own_outages * loads
        return model.speeds * loads * (np.exp(-serving) + delayed), model.speeds * draining

    @cached_property
    def _terms(self) -> tuple[float, Floats, Floats]:
        """The objective, and the first and second derivatives of its logarithm by each relative load."""
        model, spare = self._model, self._spare()
        chances = model.chances / (model.chances * self._loads * model.speeds).sum()

        def total(parts: tuple[Floats, Floats]) -> float:
            return float((chances * (parts[0][0] + parts[1][0] / spare[0])).sum())

        direct, draining = self._jobs()
        value = scale = total((direct, draining))
        if not isinstance(model.measure, str):
            value = percentile(lambda deadline: total(self._late(deadline)), model.measure, value)
            direct, draining = self._late(value)
            scale = max((total(self._late(value * (1 - _STEP))) - total((direct, draining))) / _STEP, 1e-15)
        parts = chances / scale * (direct + draining / spare)
        first, second = (parts[1] - parts[2]) / (2 * _STEP), (parts[1] - 2 * parts[0] + parts[2]) / _STEP**2
        # The outages' backlogs drain more slowly as the load with all nodes up rises.
        slowing = self.usual / spare[0]
        slower = chances / scale * draining[0] / spare[0] * slowing
        slower[:: model.rows] = 0.0
        for derivative, more in ((first, slower), (second, 2 * slower * slowing)):
            derivative[:: model.rows] += more.reshape(-1, model.rows, len(self.weights)).sum(axis=1)
        return value, first, np.maximum(second, 0.0)

    def value(self, measure: Measure) -> float:
        return self._terms[0]

    def gradient(self, measure: Measure) -> Floats:
        value, first, _ = self._terms
        return value * (first.sum(axis=0) - first.sum(axis=1) @ self._shares)

    @property
    def curvature(self) -> Floats:
        return self._terms[2].sum(axis=0)

    @property
    def hessian(self) -> Floats:
        second = self._terms[2]
        half = (second.sum(axis=1, keepdims=True) / 2 * self._shares - second).T @ self._shares
        return np.diag(self.curvature) + half + half.T
