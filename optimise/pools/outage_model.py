"""A rough model of a pool, cheap enough for Newton's method. It gives the search a start and a Hessian.

With many servers, a node's delay is flat until an outage of another would overload it, and then climbs
steeply. A search that must learn each such edge from gradients takes hundreds of steps. This model knows
where they are.

It has a row j for all nodes up, and for each of the heaviest outages, with the probability P_j. There each
node has a load rho, and `OutageLine` gives its queue.

The objective is the sum over j and k of P_j f(rho). A relative change d in the weights changes log rho by
d_k - shares_j . d, so the Gauss-Newton Hessian is the sum of P_j rho^2 f''(rho) times the squares of those.
"""

from functools import cached_property
from itertools import combinations

import numpy as np

from optimise.pools.outage_line import NO_LIMIT, OutageLine
from optimise.search.objective import NEGLIGIBLE_LOSS
from solver.arrays import Floats
from solver.node.many_server.rules import Rules
from solver.node.mixture import Mixture
from solver.node.slots import at_mean_speed, with_fixed_servers
from solver.pool.groups import Groups
from solver.pool.solution import Measure, percentile

# Outages of so many nodes alone, and of pairs among so many. More made no search in benchmarks/web_pool.py
# shorter. A small loss turns on rarer outages than the delay does, so it gets more.
_FOR_DELAY, _FOR_LOSS = (12, 4), (20, 9)
# Loads are differenced over this share of themselves, which is well within the width of any edge.
_STEP = 2e-5
# With all nodes up the line is still given an end, this slow beside its speed, so that overload costs a
# finite sum.
_ALL_UP_ENDING = 1e-12
# With K places it is at least this over K^2: too slow to matter, but enough to keep the two roots apart.
_LEAST_ENDING = 1e-4
_FEWEST_COMPLETED = 1e-3

# A figure in two parts, of which the second is still to be divided by the spare load that drains it.
_Parts = tuple[Floats, Floats]


class OutageModel:
    """An `Objective`. `smoothing` makes outages that much likelier and shorter, which rounds the edges."""

    def __init__(
        self, groups: Groups, arrival_rate: float, measure: Measure, mixture: Mixture, smoothing: float = 1.0
    ) -> None:
        self.groups, self.measure = groups, measure
        nodes = [at_mean_speed(with_fixed_servers(node)) for node in groups.nodes]
        self.speeds, self.service_rates, self.servers = np.array(
            [(node.speed, node.service_rate, node.usable_servers) for node in nodes]
        ).T
        down = groups.each("unavailability")
        time_left = (
            (1 + groups.each("repair_cv") ** 2) / 2 / np.where(down > 0, groups.each("repair_rate"), 1.0)
        )
        self.own_outages = down * ~groups.switching
        """The time down of a node that gets jobs all the same."""
        limits = np.array([node.queue_limit or NO_LIMIT for node in groups.nodes], dtype=float)
        self.places = limits - self.servers
        with_room = limits / (limits + self.speeds * time_left)
        self.own_refusals = self.own_outages * (1 - with_room)
        self.own_outages *= with_room
        self.own_waits = self.own_outages * time_left
        losses = [(rules.serving_loss, rules.waiting_loss) for rules in map(Rules, nodes)]
        self.serving_losses, self.waiting_losses = np.array(losses).T
        self.refusals = groups.stage.refusal_probability

        harm = groups.switching * groups.counts * down * time_left * self.speeds**2
        singles, paired = _FOR_LOSS if groups.stage.drops_jobs else _FOR_DELAY
        heaviest = [group for group in np.argsort(-harm)[:singles].tolist() if harm[group]]
        outages = [(), *((group,) for group in heaviest), *combinations(heaviest[:paired], 2)]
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
        self.ending += _LEAST_ENDING / (1 + self.places) ** 2

    def __call__(self, weights: Floats) -> "RoughPoint | None":
        point = RoughPoint(self, weights / (self.groups.counts @ weights))
        return point if (point.usual[:, self.places >= NO_LIMIT] < 1).all() else None


class RoughPoint:
    """Arrays are rows by groups. A first axis of three has the load itself, and just above and below it."""

    def __init__(self, model: OutageModel, weights: Floats) -> None:
        self._model, self.weights = model, weights
        totals = np.maximum(model.eligible @ weights, 1e-300)[:, None]
        self._shares = model.eligible * weights / totals
        self._loads = np.where(model.present > 0, model.rates * weights / totals / model.speeds, 0.0)
        self.usual = np.repeat(self._loads[:: model.rows], model.rows, axis=0)
        """The loads with all nodes up."""
        self._chances = model.chances / (model.chances * self._loads * model.speeds).sum()
        self._known: dict[Measure, tuple[float, Floats, Floats]] = {}

    @cached_property
    def _near_loads(self) -> Floats:
        return self._loads * (1 + _STEP * np.array([0, 1, -1]))[:, None, None]

    @cached_property
    def _line(self) -> OutageLine:
        return OutageLine.of(self._near_loads, self._model.ending, self._model.servers, self._model.places)

    @cached_property
    def _spare(self) -> Floats:
        """What is left to drain a backlog. It is differenced only in the rows with all nodes up."""
        model = self._model
        spare = np.broadcast_to(1 - self.usual, self._near_loads.shape).copy()
        spare[:, :: model.rows] = 1 - self._near_loads[:, :: model.rows]
        # Chance alone moves a line of K places as fast as a spare load of 1 / K does.
        return np.hypot(spare, np.maximum(1 / (1 + model.places), 1e-6))

    @cached_property
    def _serving(self) -> Floats:
        return self._near_loads * (1 - self._line.refused) * self._model.servers

    def _jobs(self) -> _Parts:
        model, waiting = self._model, self._line.waiting
        backlog = waiting**2 * model.ending + model.own_waits * model.speeds * self._near_loads
        return self._serving + waiting, backlog

    @cached_property
    def _lost(self) -> _Parts:
        model, line = self._model, self._line
        refused = model.speeds * self._near_loads * (line.refused + model.own_refusals)
        destroyed = model.serving_losses * self._serving + model.waiting_losses * line.waiting
        return refused + destroyed, model.waiting_losses * line.waiting**2 * model.ending

    def _late(self, deadline: float) -> _Parts:
        """The rate of jobs that take longer."""
        model, line, loads = self._model, self._line, self._near_loads
        waiting, serving = line.wait_rate * model.speeds * deadline, model.service_rates * deadline
        apart = np.maximum(np.abs(waiting - serving), 1e-9)
        delayed = line.delayed * serving * np.exp(-np.minimum(waiting, serving)) * -np.expm1(-apart) / apart
        draining = delayed * model.ending / line.wait_rate + model.own_outages * loads
        direct = (1 - line.refused) * np.exp(-serving) + delayed
        return model.speeds * loads * direct, model.speeds * draining

    def _total(self, parts: _Parts) -> float:
        """For each job that arrives."""
        return float((self._chances * (parts[0][0] + parts[1][0] / self._spare[0])).sum())

    def _figure(self, measure: Measure) -> tuple[float, _Parts, float]:
        """Its value, the parts whose total it moves with, and the rise in that which would double it.

        Times are over the jobs that complete, so a lost job counts as one that took the usual time.
        """
        lost = self._total(self._lost)
        if measure == "loss":
            return lost + self._model.refusals, self._lost, lost + self._model.refusals + NEGLIGIBLE_LOSS
        parts, completed = self._jobs(), max(1 - lost, _FEWEST_COMPLETED)
        scale = self._total(parts)
        value = per_lost = scale / completed
        if not isinstance(measure, str):
            value = percentile(lambda deadline: self._total(self._late(deadline)) / completed, measure, value)
            parts, per_lost = self._late(value), 1 - measure / 100
            scale = max((self._total(self._late(value * (1 - _STEP))) - self._total(parts)) / _STEP, 1e-15)
        return value, (parts[0] + per_lost * self._lost[0], parts[1] + per_lost * self._lost[1]), scale

    def _terms(self, measure: Measure) -> tuple[float, Floats, Floats]:
        """The figure, and its first and second derivatives by each relative load, relative to itself."""
        if measure in self._known:
            return self._known[measure]
        rows, spare = self._model.rows, self._spare
        value, (direct, draining), scale = self._figure(measure)
        parts = self._chances / scale * (direct + draining / spare)
        first, second = (parts[1] - parts[2]) / (2 * _STEP), (parts[1] - 2 * parts[0] + parts[2]) / _STEP**2
        # The outages' backlogs drain more slowly as the load with all nodes up rises.
        slowing = self.usual * (1 - self.usual) / spare[0] ** 2
        slower = self._chances / scale * draining[0] / spare[0] * slowing
        slower[::rows] = 0.0
        for derivative, more in ((first, slower), (second, 2 * slower * slowing)):
            derivative[::rows] += more.reshape(-1, rows, len(self.weights)).sum(axis=1)
        self._known[measure] = value, first, np.maximum(second, 0.0)
        return self._known[measure]

    def value(self, measure: Measure) -> float:
        return self._terms(measure)[0]

    def gradient(self, measure: Measure) -> Floats:
        value, first, _ = self._terms(measure)
        size = value + NEGLIGIBLE_LOSS if measure == "loss" else value
        return size * (first.sum(axis=0) - first.sum(axis=1) @ self._shares)

    @property
    def curvature(self) -> Floats:
        return self._terms(self._model.measure)[2].sum(axis=0)

    def hessian(self, of_loss: float = 0.0) -> Floats:
        """Of the logarithm of the model's measure, plus `of_loss` times that of the loss."""
        second = self._terms(self._model.measure)[2]
        if of_loss:
            second = second + of_loss * self._terms("loss")[2]
        half = (second.sum(axis=1, keepdims=True) / 2 * self._shares - second).T @ self._shares
        return np.diag(second.sum(axis=0)) + half + half.T
