"""One dispatch rule's set-ups: at equal, capacity and current weights, and at the best that are safe."""

from collections.abc import Callable, Sequence
from contextlib import suppress
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optimise.limits import StageLimits, hold, stage_limits
from optimise.networks.objective import all_weights
from optimise.recommendation.answer import Weighting
from optimise.recommendation.default_loss import DefaultLossLimit
from optimise.recommendation.request import SafeRequest
from optimise.recommendation.safety import SafetyCheck, Stress, outage_scenarios, slow_scenarios
from optimise.simulated import starts
from optimise.simulated.constraints import Constraint, rate_limits
from optimise.simulated.effort import Depth, Effort
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.problem import goal_measure, loss_limits
from optimise.simulated.samples import Sample, is_overload
from optimise.simulated.scenarios import Scenario
from optimise.simulated.search import WeightSearch
from solver.arrays import Floats
from solver.errors import Infeasible
from solver.methods import choose_method
from solver.model.dispatch import rule_of
from solver.pool.solution import Measure
from solver.system import Node, System

Rounded = Callable[[System], Sequence[float]]

_RETREATS = (0.85, 0.5)
# Tuned weights suffer most when a large or quick node is out, or slow. A search's rounds try so many of each,
# and its last race so many.
_MAJOR_CASES, CASES_IN_A_SEARCH = 3, 6
# Quotas that only just allow the surge leave no whole-number weights.
_SPARE_QUOTA = 0.98


@dataclass(frozen=True, eq=False)
class SetUp:
    contender: "Contender"
    weighting: Weighting
    system: System
    """Its nodes have the weights as the balancer would hold them."""
    is_in_use: bool = False

    @property
    def is_default(self) -> bool:
        """Whether a user would have it without any advice."""
        return self.is_in_use or self.weighting == "equal"


def own_weights(system: System) -> list[float]:
    """As they were given, or 1 where none was."""
    return [1.0 if node.weight is None else node.weight for node in system.nodes]


def at_equal_weights(system: System) -> System:
    plain = replace(system, stages=tuple(replace(stage, routing_table=()) for stage in system.stages))
    return plain.with_weights(np.ones(len(system.nodes)))


class Contender:
    """The search under one rule, which every stage follows."""

    def __init__(
        self,
        given: System,
        request: SafeRequest,
        effort: Effort,
        *,
        rounded: Rounded = own_weights,
        is_in_use: bool = False,
        withheld: str | None = None,
        slow_reference: System | None = None,
    ) -> None:
        """`given` is under the rule. `slow_reference` is plain least connections, if the balancer has it.

        Raises:
            Infeasible, Unstable, Unsupported: The rule cannot serve at any weights.
        """
        self.dispatch, self.withheld = given.stages[0].dispatch, withheld
        self.rule = rule_of(given.stages[0])
        self._given, self._request, self._rounded, self._is_in_use = given, request, rounded, is_in_use
        if request.method != "auto" or request.queue_lengths:
            choose_method(given, request.question)
        self._limits = stage_limits(given, request.limits)
        self._surge_quotas, self._search_limits = self._with_quotas_for_surge()
        is_weighted = not self.rule.ignores_weights
        plainest = starts.by_capacity(given, self._search_limits) if is_weighted else at_equal_weights(given)
        self.by_capacity = self._written(plainest)
        self.anchor = starts.stable_anchor(self.by_capacity, self._search_limits, effort)
        self.measure = goal_measure(given, request)
        self.slow_reference = slow_reference or self.by_capacity
        self.is_fragile = False
        """Whether no weights were found that stand a slow node. Its best then pass only the other checks."""
        self.trials = 0
        self._search: WeightSearch | None = None
        self._loss_limit: DefaultLossLimit | None = None
        self._first_weights: Sequence[Floats] = ()

    @property
    def search(self) -> WeightSearch:
        assert self._search is not None
        return self._search

    @property
    def is_held_back(self) -> bool:
        """Whether the limits rule out the capacity weights themselves."""
        return not hold(self._limits, self._given.with_weights([node.capacity for node in self._given.nodes]))

    @cached_property
    def plain_set_ups(self) -> list[SetUp]:
        """Those that need no search."""
        given = self._given
        has_weights = any(stage.has_weights or stage.routing_table for stage in given.stages)
        if self.rule.ignores_weights:
            return [SetUp(self, "equal", self.by_capacity, self._is_in_use)]
        return [
            SetUp(self, "equal", at_equal_weights(given), is_in_use=self._is_in_use and not has_weights),
            SetUp(self, "capacity", self.by_capacity),
            *([SetUp(self, "current", self._current(), self._is_in_use)] if has_weights else []),
        ]

    def note_fragility(self, evaluator: Evaluator) -> None:
        """If a slow node overloads at capacity weights, under any others that are followed some node does."""
        self.is_fragile = self.rule.follows_weights and any(
            is_overload(own) and isinstance(reference, Sample)
            for check in self.checks(self.anchor, _MAJOR_CASES)
            if check.stress == "slow"
            for own, reference in [evaluator.results(check.needs(self.anchor))]
        )

    def begin(
        self,
        effort: Effort,
        first_weights: Sequence[Floats],
        loss_limit: DefaultLossLimit | None,
        advance: Callable[[int], None],
    ) -> None:
        """`loss_limit` takes the place of the rule's own loss at capacity weights."""
        self._first_weights, self._loss_limit = first_weights, loss_limit
        checks = self.checks(self.anchor, CASES_IN_A_SEARCH)
        checks = [each for each in checks if not (self.is_fragile and each.stress == "slow")]
        self._start_search(self.anchor, effort, checks, advance)
        if self._request.search != "capacity" and not self.rule.ignores_weights:
            has_weights = any(stage.has_weights for stage in self._given.stages)
            own = [all_weights(self._given)] if has_weights else []
            # Between equal and capacity weights lie those that are near both references.
            equal = [np.ones(len(self._given.nodes))] * (
                self.rule.counts_jobs and not self.rule.weights_are_order
            )
            self.search.begin([*first_weights, *own, *equal])

    def conclude(self) -> list[SetUp]:
        """Its set-ups. If it cannot win, its best weights show what more loss, or less safety, would buy."""
        if self.rule.ignores_weights:
            return self.plain_set_ups
        best = self.search.conclude(self._written)
        may_be_fragile = self.slow_reference is not self.by_capacity and not self.rule.levels_queues
        if not self.search.meets_constraints and (
            self._loss_limit or (may_be_fragile and not self.is_fragile)
        ):
            self.is_fragile |= may_be_fragile and not self._loss_limit
            self.trials += self.search.trials
            depth = min(self.search.depth, Depth.BRIEF)
            self.begin(self.search.effort, self._first_weights, None, lambda count: None)
            self.search.depth = depth
            self.search.explore()
            best = self.search.conclude(self._written)
        self.trials += self.search.trials
        return [*self.plain_set_ups, SetUp(self, "best", best)]

    def refined(self, start: System, effort: Effort, checks: Sequence[SafetyCheck]) -> SetUp:
        """After a brief search on simulation, from weights that analysis found and under these checks."""
        self._start_search(start, effort, checks, lambda count: None)
        self.search.depth = Depth.BRIEF
        self.search.begin([all_weights(self.anchor)])
        self.search.explore()
        best = self.search.conclude(self._written)
        self.trials += self.search.trials
        return SetUp(self, "best", best)

    def retreats(self, system: System) -> list[System]:
        """Ever nearer the plainest weights."""
        return list(map(self._written, self.search.moves.between(self.anchor, system, _RETREATS)))

    def cases(self, system: System, most: int) -> dict[Stress, dict[str, Scenario]]:
        """The outages and the slow nodes that are most significant at the system's weights, by name."""
        return {
            "outage": outage_scenarios(system, most),
            "slow": slow_scenarios(system, self._request.slow_node, most),
        }

    def checks(self, system: System, most: int) -> list[SafetyCheck]:
        """For the surge, and for at most so many outages, and as many slow nodes."""
        times: tuple[Measure, ...] = ("mean", *self._request.objective_percentiles)
        # Where outages rule the mean, they would hide what the surge does between them.
        surges = [Scenario(traffic=self._request.surge, rare_outages=each) for each in (False, True)]
        references = {"outage": self.by_capacity, "slow": self.slow_reference}
        return [
            *(
                SafetyCheck("surge", each, self.by_capacity, times, is_minor=bool(each.rare_outages))
                for each in surges
            ),
            *(
                SafetyCheck(stress, scenario, references[stress], times, is_minor=place >= _MAJOR_CASES)
                for stress, scenarios in self.cases(system, most).items()
                for place, scenario in enumerate(scenarios.values())
            ),
        ]

    def allows(self, evaluator: Evaluator, system: System) -> bool:
        """Whether it meets `max_load`, `survive`, `min_share` and `max_rate`."""
        return self._meets(evaluator, system, self._given, self._limits)

    def keeps_quotas_in_surge(self, evaluator: Evaluator, system: System) -> bool:
        """As far as any weights can."""
        return self._surge_quotas is self._given or self._meets(
            evaluator, system, self._surge_quotas, self._search_limits
        )

    def _meets(
        self, evaluator: Evaluator, system: System, quotas: System, limits: Sequence[StageLimits]
    ) -> bool:
        return hold(limits, system) and all(
            each.holds(evaluator, system) for each in rate_limits(quotas, self._request)
        )

    def _with_quotas_for_surge(self) -> tuple[System, Sequence[StageLimits]]:
        """The system with each `max_rate` divided by as much of the surge as can be met, and its limits."""
        given, factor = self._given, self._request.surge
        if any(node.max_rate for node in given.nodes):
            try:
                stage_limits(_with_quotas_divided(given, factor / _SPARE_QUOTA), self._request.limits)
            except Infeasible as refusal:
                highest = refusal.facts.get("max_arrival_rate") or 0.0
                factor *= highest / given.arrival_rate if given.arrival_rate else 0.0
            if factor > 1:
                stricter = _with_quotas_divided(given, factor)
                with suppress(Infeasible):
                    return stricter, stage_limits(stricter, self._request.limits)
        return given, self._limits

    def _start_search(
        self, start: System, effort: Effort, checks: Sequence[SafetyCheck], advance: Callable[[int], None]
    ) -> None:
        constraints: list[Constraint] = [
            *rate_limits(self._surge_quotas, self._request),
            *([self._loss_limit] if self._loss_limit else loss_limits(self.anchor, self._request)),
            *checks,
        ]
        # A standby takes no overflow, so it would give up capacity that the rule could have used.
        self._search = WeightSearch(
            start, self.measure, self._search_limits, constraints, effort, advance, standbys=False
        )

    def _written(self, system: System) -> System:
        """Rounding knows only the limits as given, so weights at a quota for the surge are kept inside it."""
        written = system.with_weights(self._rounded(system))
        if self._surge_quotas is self._given or hold(self._search_limits, written):
            return written
        with suppress(Infeasible):
            return system.with_weights(self._rounded(self._surge_quotas.with_weights(all_weights(system))))
        return written

    def _current(self) -> System:
        """Rounding keeps the limits, so it could move weights that break them; those are shown as given."""
        given = self._given.with_weights(own_weights(self._given))
        if hold(self._limits, given):
            with suppress(Infeasible):
                return given.with_weights(self._rounded(given))
        return given


def _with_quotas_divided(system: System, factor: float) -> System:
    def divided(node: Node) -> Node:
        return replace(node, max_rate=node.max_rate / factor) if node.max_rate else node

    stages = (replace(stage, nodes=tuple(map(divided, stage.nodes))) for stage in system.stages)
    return replace(system, stages=tuple(stages))
