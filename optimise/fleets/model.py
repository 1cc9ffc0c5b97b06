"""A quick model of one fleet: each stage by `solver.balanced`, as a pool with Poisson arrivals.

Means and losses add up over the visits to the stages. A percentile's distance from the mean is added in
quadrature, as if it were a standard deviation. The model only guides the search; `referee` has the last word.
"""

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optimise.fleets.goal import NO_LOSS, Correction, Goal
from optimise.fleets.kinds import Catalogue, Counts, Member
from solver.arrays import Floats
from solver.balanced.answer import Estimate
from solver.balanced.pool import Pool
from solver.balanced.traffic import Traffic, forced_loads
from solver.margin import peak_rates
from solver.model.arrivals import sustained_factor
from solver.model.dispatch import Rule, rule_of
from solver.system import Node, Stage

# An overloaded fleet is given this multiple of the target, times its load, so that a search can leave it.
_OVERLOADED = 1e3


@dataclass(frozen=True)
class TriedFleet:
    """A fleet at some weights, in the surge."""

    counts: Counts
    weights: Floats
    """Of one node of each kind."""
    cost: float
    """At the usual traffic."""
    value: float
    loss: float
    limits: Floats
    """Each figure that a limit holds, over that limit."""
    error: float
    """Relative, of `value`."""
    is_stable: bool

    def ratios(self, goal: Goal, correction: Correction) -> Floats:
        """The objective, the loss and then the `limits`, each over what is allowed."""
        own = [self.value * correction.value / goal.target, self.loss * correction.loss / goal.max_loss]
        return np.concatenate([own, self.limits])

    def excess(self, goal: Goal, correction: Correction) -> float:
        """At most 1 if everything is met."""
        return float(self.ratios(goal, correction).max())

    @property
    def keeps_limits(self) -> bool:
        return self.is_stable and bool((self.limits <= 1).all())


class Models:
    """What the models of all fleets share."""

    def __init__(self, catalogue: Catalogue, goal: Goal) -> None:
        self.catalogue, self.goal, system = catalogue, goal, catalogue.system
        rates = peak_rates(system) / sustained_factor(system)
        self.visits = rates / system.outside_rates.sum()
        self.traffics = [Traffic.of(system, float(rate) * goal.surge) for rate in rates]
        self.rules = [rule_of(stage) for stage in system.stages]
        self.stages = [_modelled(stage) for stage in system.stages]
        self.evaluations = 0


def _modelled(stage: Stage) -> Stage:
    """The analysis has no shared queue in front of nodes with curves, so a rule that pools them stands in."""
    if rule_of(stage).holds_jobs and any(
        node.shares_processors for node in (*stage.nodes, *stage.spare_kinds)
    ):
        return replace(stage, dispatch="least_connections", balancer="haproxy")
    return stage


class FleetModel:
    def __init__(self, models: Models, counts: Counts) -> None:
        self.models, self.counts = models, counts
        self.stages = [_StageModel(models, index, counts) for index in range(len(models.stages))]

    def at(self, weights: Floats) -> TriedFleet:
        models, goal = self.models, self.models.goal
        answers, limits = zip(*(stage.at(weights) for stage in self.stages), strict=True)
        cost = sum(stage.cost(each) for stage, each in zip(self.stages, answers, strict=True))
        is_stable, measure = all(each.is_stable for each in answers), goal.request.measure
        loss = max(float(models.visits @ [each.loss for each in answers]), NO_LOSS / 10)
        error = max(each.error for each in answers)
        if not is_stable:
            value = _OVERLOADED * goal.target * (1 + max(each.load for each in answers))
        elif measure == "loss":
            value, error = loss, sum(each.loss_error for each in answers) / loss
        else:
            means = np.array([each.mean for each in answers])
            value = float(models.visits @ means)
            if measure != "mean":
                above = np.array([each.percentiles[measure] for each in answers]) - means
                square = models.visits @ (above * np.abs(above))
                value = max(value + float(np.sign(square) * np.sqrt(abs(square))), 1e-3 * value)
                error = max(each.percentile_error for each in answers)
        error += 0.1 * (len(answers) > 1)
        return TriedFleet(self.counts, weights, cost, value, loss, np.concatenate(limits), error, is_stable)


class _StageModel:
    """Arrays have one entry for each group of identical nodes."""

    def __init__(self, models: Models, index: int, counts: Counts) -> None:
        self.models, self.index, self.fleet, catalogue = models, index, counts, models.catalogue
        self.rule: Rule = models.rules[index]
        groups = [
            (at, member, many)
            for at, kind in enumerate(catalogue.kinds)
            if kind.stage == index
            for member, many in kind.groups(counts[at])
        ]
        self.kinds = np.array([at for at, _, _ in groups])
        self.counts = np.array([many for _, _, many in groups], dtype=float)
        members: list[Member] = [member for _, member, _ in groups]
        self.nodes: list[Node] = [member.node for member in members]
        self.shared = [
            (failure, stopped)
            for at, failure in enumerate(catalogue.failures)
            if (stopped := tuple(group for group, member in enumerate(members) if at in member.exposure))
        ]
        second = 1 / catalogue.system.seconds_per_unit
        self.traffic = models.traffics[index]
        self.pool = Pool(models.stages[index], self.nodes, self.counts, self.shared, self.traffic, second)
        self.capacities = np.array([node.capacity_when_up for node in self.nodes])
        self.quotas = np.array([node.max_rate or np.inf for node in self.nodes])
        self._known: dict[bytes, tuple[Estimate, Floats]] = {}

    def at(self, weights: Floats) -> tuple[Estimate, Floats]:
        own = weights[self.kinds]
        if (key := own.tobytes()) not in self._known:
            self.models.evaluations += 1
            answer = self.pool.at(own, self.models.goal.request.objective_percentiles)
            self._known[key] = answer, self._limits(own, answer)
        return self._known[key]

    def cost(self, answer: Estimate) -> float:
        rates = answer.throughputs / self.models.goal.surge
        return float(self.counts @ [node.cost_at(rate) for node, rate in zip(self.nodes, rates, strict=True)])

    @cached_property
    def _up(self) -> Floats:
        """The nodes of each group that are up: all, and under `survive` those that each outage leaves."""
        rows, groups = [self.counts], np.arange(len(self.counts))
        if self.models.goal.request.limits.survive:
            rows += [self.counts - (groups == at) for at, node in enumerate(self.nodes) if node.fails]
            rows += [self.counts * ~np.isin(groups, stopped) for _, stopped in self.shared]
        return np.array(rows)

    def _limits(self, weights: Floats, answer: Estimate) -> Floats:
        limits, peak, up = self.models.goal.request.limits, self.traffic.peak_rate, self._up
        weights = np.sign(weights) if self.rule.ignores_weights else weights
        parts: list[Floats] = [np.where(up.any(axis=1), 0.0, _OVERLOADED)]
        if limits.min_share:
            parts.append(limits.min_share * (self.counts @ weights) / np.maximum(weights, 1e-12))
        has_quotas = np.isfinite(self.quotas).any()
        if not (has_quotas or np.isfinite(limits.highest_load)):
            return np.concatenate(parts)
        even = np.ones(len(weights))
        loads = np.where(
            (up @ weights > 0)[:, None],
            forced_loads(self.rule.at(weights), up * (weights > 0), weights, self.capacities),
            forced_loads(self.rule.at(even), up, even, self.capacities),
        ).max(axis=0)
        caps = np.minimum(limits.highest_load * self.capacities, self.quotas)
        if self.rule.follows_weights:
            # What a node is sent during the others' outages counts towards its quota in the long run.
            lasting = answer.offered_rates * peak / self.traffic.mean_rate / self.quotas
            return np.concatenate([*parts, peak * loads * self.capacities / caps, lasting])
        parts.append(peak * loads / limits.highest_load)
        if not self.rule.holds_jobs:  # A shared queue keeps the first nodes full, and does them no harm.
            parts.append(answer.offered_rates * peak / self.traffic.mean_rate / caps * answer.is_stable)
        if has_quotas:
            parts.append(peak * self._quota_loads(weights))
        return np.concatenate(parts)

    @cached_property
    def _whole_stage(self) -> Stage:
        """With a node for every member, group by group."""
        nodes = (node for node, many in zip(self.nodes, self.counts, strict=True) for _ in range(int(many)))
        named = tuple(replace(node, name=str(at), weight=None) for at, node in enumerate(nodes))
        return replace(
            self.models.catalogue.system.stages[self.index], nodes=named, spare_kinds=(), balancer_count=1
        )

    def _quota_loads(self, weights: Floats) -> Floats:
        """As the margin has them, so that the answer carries no warning of a quota."""
        counts = self.counts.astype(np.intp)
        firsts, groups = counts.cumsum() - counts, np.repeat(np.arange(len(counts)), counts)
        up = np.arange(len(groups)) - firsts[groups] < self._up[:, groups]
        shares = up * weights[groups]
        shares = np.where(shares.any(axis=1, keepdims=True), shares, up)[up.any(axis=1)]
        loads = self.rule.quota_loads(shares / shares.sum(axis=1, keepdims=True), self._whole_stage)
        return np.maximum.reduceat(loads.max(axis=0), firsts)
