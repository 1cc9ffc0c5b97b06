"""A pool of groups of identical nodes, prepared so that many weights can be tried on it cheaply."""

from collections.abc import Sequence
from copy import copy
from dataclasses import replace
from functools import cached_property
from typing import Self

import numpy as np

from solver.arrays import Flags, Floats
from solver.balanced import errors
from solver.balanced.answer import Estimate
from solver.balanced.groups import Groups
from solver.balanced.mixture import Mixture, with_retries
from solver.balanced.outages import Configurations, Disruption, causes_of
from solver.balanced.states import States
from solver.balanced.steady.models import MODELS, Model, solve
from solver.balanced.steady.state import Situation
from solver.balanced.stranded import Exposure
from solver.balanced.times import Streams
from solver.balanced.traffic import Traffic, forced_loads
from solver.model.dispatch import Rule, rule_of
from solver.report import Losses
from solver.system import Node, SharedFailure, Stage

# A load this close to 1 cannot be told from 1.
_FULL = 1 - 1e-9
_SETTLING_LOAD = 0.96
# Tries that time out and are repeated add to the traffic. Less than this share is not allowed for.
_FEW_REPEATS = 2e-3


class Pool:
    """Arrays have a column for each group, and then one for the slow spells of each group that has them."""

    def __init__(
        self,
        stage: Stage,
        nodes: Sequence[Node],
        counts: Floats,
        shared: Sequence[tuple[SharedFailure, tuple[int, ...]]],
        traffic: Traffic,
        second: float,
    ) -> None:
        """
        Args:
            stage: Gives the balancer's settings. Its own nodes are not looked at.
            nodes: One node of each group.
            counts: The nodes in each group, at least 1.
            shared: Each shared failure, with the groups that it stops.
            traffic: The arrivals.
            second: One second, in the system's unit of time.
        """
        self.stage, self.nodes, self.counts, self.shared = stage, nodes, counts, shared
        self.traffic, self.second, self.rule = traffic, second, rule_of(stage)
        slow = {index: node.slowed(node.degraded.speed) for index, node in enumerate(nodes) if node.degraded}
        self.owners = np.array([*range(len(nodes)), *slow], dtype=np.intp)
        self.groups = Groups.of([*nodes, *slow.values()], np.append(counts, np.zeros(len(slow))))
        if self.rule.holds_jobs:
            self.groups = replace(self.groups, limits=np.full(len(self.owners), np.inf))
        self._outages = _Outages(self)

    def slowed(self, group: int, share: float) -> Self:
        """The same pool with that group's nodes at a share of their speed."""
        other = copy(self)
        for column in np.flatnonzero(self.owners == group).tolist():
            groups = other.groups.with_node(column, self.groups.nodes[column].slowed(share))
            other.groups = replace(groups, limits=self.groups.limits)
        return other

    def at(
        self, weights: Floats, percents: Sequence[float] = (), *, traffic: float = 1.0, outages: bool = True
    ) -> Estimate:
        """`weights` has one entry for each group. The other arguments are those of `Analysis.at`."""
        weights = (weights / weights.max() if weights.any() else np.ones(len(weights)))[self.owners]
        weights = np.sign(weights) if self.rule.ignores_weights else weights
        outages = outages and bool(self._outages.causes)
        factor, answer = traffic, None
        for _ in range(8):
            answer, tries = _Attempt(self, weights, traffic, factor, outages).answer(tuple(percents))
            if not answer.is_stable or traffic * tries - factor < _FEW_REPEATS * factor:
                break
            factor = traffic * tries
        assert answer is not None
        return answer

    @cached_property
    def holds_when_dark(self) -> Flags:
        """For each group, whether jobs can pile up there while every node is down."""
        holds = np.array([node.accepts_when_down and node.queue_limit is None for node in self.nodes])
        return holds & (not self.stage.refuses_when_all_down)

    def model(self, rule: Rule) -> Model:
        return MODELS[type(rule)](rule, self.second)


class _Outages:
    """Worked out on first use, and shared with the pool's slowed copies."""

    def __init__(self, pool: Pool) -> None:
        self.pool = pool

    @cached_property
    def causes(self) -> list[Disruption]:
        return causes_of(self.pool.nodes, self.pool.counts, self.pool.shared)

    @cached_property
    def configurations(self) -> Configurations:
        pool = self.pool
        return Configurations.of(self.causes, pool.counts, pool.groups.speeds[: len(pool.counts)])

    @cached_property
    def exposure(self) -> Exposure:
        return Exposure(self.pool.stage, self.pool.nodes, self.pool.counts, self.causes)


class _Attempt:
    """The pool at one set of weights. Jobs come at `traffic` times the usual rate, and tries at `factor`."""

    def __init__(self, pool: Pool, weights: Floats, traffic: float, factor: float, outages: bool) -> None:
        self.pool, self.weights, self.factor, self.has_outages = pool, weights, factor, outages
        self.groups, self.stage = pool.groups, pool.stage
        self.rate, self.peak = pool.traffic.mean_rate * traffic, pool.traffic.peak_rate * traffic
        self.rule = pool.rule.at(weights)
        self.configurations = (
            pool._outages.configurations if outages else Configurations.all_well(pool.counts)
        )
        up, slow = self.configurations.up, self.configurations.slow
        counts = np.concatenate([up - slow, slow[:, pool.owners[len(pool.counts) :]]], axis=1)
        self.on_standby: Flags = counts @ weights == 0
        self.counts = np.where(self.on_standby[:, None], counts, counts * (weights > 0))
        self.all_well = self.groups.counts * (weights > 0)
        self.usual_loads = self._loads(self.rule, self.all_well[None, :], weights)[0]
        self.loads = self._loads(self.rule, self.counts, weights) if outages else self.usual_loads[None, :]
        if self.on_standby.any():
            even = np.ones(len(weights))
            self.loads[self.on_standby] = self._loads(pool.rule.at(even), self.counts[self.on_standby], even)

    def _loads(self, rule: Rule, counts: Floats, weights: Floats) -> Floats:
        return forced_loads(rule, counts, weights, self.groups.speeds)

    def answer(self, percents: tuple[float, ...]) -> tuple[Estimate, float]:
        """Also gives the mean number of tries that a node serves for each job."""
        load = float(self.peak * self.usual_loads.max())
        mixture = None if self._is_overloaded() else self._mixture()
        if mixture is None or mixture.grows_without_bound:
            offered = self.rate * self.weights / (self.all_well @ self.weights)
            return Estimate.overloaded(load, offered[: len(self.pool.counts)], percents), 1.0
        lost = self._add_outages(mixture) if self.has_outages else {}
        lost["queue_limit"] = mixture.refused * self.rate / (self.pool.traffic.mean_rate * self.factor)
        streams, usual = mixture.streams(max(self.rate - sum(lost.values()), 1e-12 * self.rate))
        late, means, tries = np.zeros(len(streams.rates)), streams.means, 1.0
        if timeout := self.stage.timeout:
            late, means = streams.cut_at(timeout)
            retries = min(self.stage.retries, int(self.pool.counts.sum()) - 1)
            again = with_retries(streams, usual, late, timeout, retries)
            # A rare state's repeats do not load the others, so only the commonest state's are counted.
            common = streams.states[:usual] == np.bincount(streams.states, streams.rates).argmax()
            repeats = sum(float(each.rates @ common) for each in again)
            tries += repeats / (streams.rates[:usual] @ common)
            last = again[-1].rates @ late[:usual] if again else streams.rates @ late
            lost["timeout"] = float(last) if len(again) == retries else 0.0
            late, means = (np.concatenate([part, *[part[:usual]] * len(again)]) for part in (late, means))
            streams = Streams.joined([streams, *again])
        losses = Losses(**{cause: rate / self.rate for cause, rate in lost.items()})
        return self._estimate(mixture, streams, late, means, losses, load, percents), tries

    def _is_overloaded(self) -> bool:
        """Whether, in the long run, a node with no limit is sent more than it can serve."""
        groups, owners = self.groups, self.pool.owners
        is_limited, rate = np.isfinite(groups.limits), self.pool.traffic.mean_rate * self.factor
        # A full node that goes on being chosen sheds the whole pool's excess, unless refusals are retried.
        if self.rule.levels_queues and not self.stage.retries and (is_limited & (self.weights > 0)).any():
            return False
        capacities = self.configurations.chances[:, None] * self.counts * groups.speeds
        sent, served = ((rate * self.loads * capacities).sum(axis=0), capacities.sum(axis=0))
        if self.has_outages and self.pool.holds_when_dark.any():
            sent = sent / max(self.configurations.chances @ self.counts.any(axis=1), 1e-300)
        if self.rule.levels_queues:
            return bool(sent.sum() >= _FULL * served.sum() and not is_limited[self.weights > 0].all())
        is_over = np.bincount(owners, sent) > _FULL * np.bincount(owners, served)
        return bool((is_over & (self.weights > 0)[: len(is_over)] & ~is_limited[: len(is_over)]).any())

    def _states(self) -> States:
        traffic, configurations = self.pool.traffic, self.configurations
        serving = np.flatnonzero(self.counts.any(axis=1))
        rows, levels = (
            np.repeat(serving, len(traffic.rates)),
            np.tile(np.arange(len(traffic.rates)), len(serving)),
        )
        unit_loads, rates = self.loads.max(axis=1)[rows], traffic.rates[levels] * self.factor
        # An outage that overloads the pool at the mean rate builds a backlog through all levels of traffic,
        # and feels only those that last about as long as it does.
        spans = np.where(unit_loads * traffic.mean_rate * self.factor < 1, traffic.ages[levels], np.inf)
        if len(traffic.rates) > 1:
            felt = np.where(spans < np.inf, 1.0, 1 / (1 + configurations.ages[rows] / traffic.ages[levels]))
            rates = (
                felt * rates
                + (1 - felt) * (traffic.time_shares @ traffic.rates) * self.factor / traffic.time_shares.sum()
            )
        ending = 1 / configurations.ages[rows] + 1 / spans
        ages = np.divide(1, ending, out=np.full(len(rows), np.inf), where=ending > 0)
        chances = configurations.chances[rows] * traffic.time_shares[levels]
        return States(chances, self.counts[rows], rates, ages, rates * unit_loads, self.on_standby[rows])

    def _mixture(self) -> Mixture:
        states, stage, mixture = self._states().merged(), self.stage, Mixture(self.groups)
        usual = np.minimum(self.usual_loads * self.pool.traffic.mean_rate * self.factor, 0.99)
        for index in np.argsort(-states.chances * states.rates):
            used = np.flatnonzero(states.counts[index] > 1e-9)
            weights = np.ones(len(self.weights)) if states.on_standby[index] else self.weights
            groups = self.groups.take(used, counts=states.counts[index], weights=weights)
            rate, age = float(states.rates[index]), float(states.ages[index])
            settles = self.rule.counts_jobs and bool(states.loads[index] < _SETTLING_LOAD)
            situation = Situation(groups, rate, age, stage.balancer_count, stage.retries, settles)
            steady = solve(self.pool.model(self.pool.rule.at(groups.weights)), situation)
            helped = (
                max(self.all_well @ self.groups.speeds / groups.speed, 1.0) if self.rule.levels_queues else 1
            )
            spares = groups.speeds * (1 - usual[used]) * helped
            mixture.add(float(states.chances[index]), situation, used, steady, spares)
        return mixture

    def _add_outages(self, mixture: Mixture) -> dict[str, float]:
        """Adds the jobs that wait for a repair, and gives the rates of those that outages lose."""
        pool, exposure = self.pool, self.pool._outages.exposure
        sums = (mixture.served(), mixture.in_service, mixture.waiting)
        figures = np.array([np.bincount(pool.owners, part) for part in sums]) / pool.counts
        lost = {}
        if len(exposure.groups):
            stranded = exposure.stranded(self.rule, pool.model(self.rule), self.rate, figures)
            mixture.doubtful_losses = stranded.doubtful
            mixture.add_waits(stranded.held, exposure.groups, exposure.waits, 0)
            lost = {"failure": stranded.destroyed, "undetected_outage": stranded.unseen}
        is_dark = ~self.counts.any(axis=1)
        if not (chance := float(self.configurations.chances @ is_dark)):
            return lost
        holding = np.flatnonzero(pool.holds_when_dark)
        if not holding.size:
            return lost | {"no_eligible_node": chance * self.rate}
        # With every node down the excess is the whole traffic.
        age = float(self.configurations.chances[is_dark] @ self.configurations.ages[is_dark]) / chance
        load = min(float(self.rate * self.usual_loads.max()), 0.99)
        shares = (pool.counts * (self.weights[: len(pool.counts)] + 1e-9))[holding]
        rates = chance * self.rate / (1 - load) * shares / shares.sum()
        mixture.add_waits(rates, holding, np.full(len(holding), age), 0)
        return lost

    def _estimate(
        self,
        mixture: Mixture,
        streams: Streams,
        late: Floats,
        means: Floats,
        losses: Losses,
        load: float,
        percents: tuple[float, ...],
    ) -> Estimate:
        pool, timeout = self.pool, self.stage.timeout
        owners, finishing = pool.owners[streams.groups], streams.rates * (1 - late)

        def by_node(values: Floats) -> Floats:
            return np.bincount(owners, values, len(pool.counts)) / pool.counts

        def node_percentiles(percent: float) -> Floats:
            own = (streams.take(np.flatnonzero(owners == group)) for group in range(len(pool.counts)))
            return np.array(
                [each.percentile(percent, timeout) if each.rates.any() else np.nan for each in own]
            )

        mean = float(finishing @ (means + streams.delays) / (finishing.sum() + 1e-300))
        percentiles = {percent: streams.percentile(percent, timeout) for percent in percents}
        model = pool.model(self.rule)
        error = errors.of_mean(self.stage, model, self.groups, mixture, streams, finishing, means)
        throughputs = by_node(finishing)
        return Estimate(
            is_stable=True,
            load=load,
            mean=mean,
            percentiles=percentiles,
            losses=losses,
            throughputs=throughputs,
            offered_rates=by_node(streams.rates) + np.bincount(pool.owners, mixture.refusals) / pool.counts,
            mean_jobs=by_node(streams.rates * streams.means),
            mean_times=by_node(finishing * (means + streams.delays)) / (throughputs + 1e-300),
            node_percentiles=node_percentiles,
            error=error,
            percentile_error=errors.of_percentiles(streams, percentiles, timeout, error),
            loss_error=errors.of_loss(self.stage, self.rule, streams, late, losses)
            + mixture.doubtful_losses / self.rate,
            approximations=errors.approximations(self.stage, model, self.groups, mixture),
        )
