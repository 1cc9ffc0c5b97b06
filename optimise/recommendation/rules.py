"""One dispatch rule's set-ups: at equal, capacity and current weights, and at the best that are safe."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from optimise.limits import hold, stage_limits
from optimise.networks.objective import all_weights
from optimise.recommendation.answer import Weighting
from optimise.recommendation.loss_bar import LossBar
from optimise.recommendation.promise import Promise, promises
from optimise.request import Request
from optimise.simulated import starts
from optimise.simulated.constraints import Constraint, rate_limits
from optimise.simulated.effort import Effort
from optimise.simulated.experiment import Experiment
from optimise.simulated.problem import goal_measure, loss_limits
from optimise.simulated.search import WeightSearch
from solver.arrays import Floats
from solver.errors import Infeasible
from solver.methods import choose_method
from solver.system import Dispatch, System

AsWritten = Callable[[System], System]
Rounded = Callable[[System], Sequence[float]]

_RETREATS = (0.85, 0.5)


@dataclass(frozen=True, eq=False)
class SetUp:
    rule: "Rule"
    weighting: Weighting
    system: System
    """Its nodes have the weights as the balancer would hold them."""
    is_in_use: bool = False

    @property
    def is_stock(self) -> bool:
        return self.is_in_use or self.weighting == "equal"

    @property
    def has_passed_race(self) -> bool:
        return self.weighting == "best" and self.rule.search.meets_constraints


class Rule:
    """The search under one rule, which every stage follows."""

    def __init__(
        self,
        system: System,
        dispatch: Dispatch,
        request: Request,
        surge: float,
        as_written: AsWritten,
        rounded: Rounded,
    ) -> None:
        """Raises `Infeasible`, `Unstable` or `Unsupported` if the rule cannot serve at any weights."""
        self.dispatch, self._request, self._surge, self._rounded = dispatch, request, surge, rounded
        self._is_in_use = all(stage.dispatch == dispatch for stage in system.stages)
        self._given = as_written(system.with_pool_fields(dispatch=dispatch))
        choose_method(self._given, request.question)
        self._limits = stage_limits(self._given, request.limits)
        self.by_capacity = self._written(starts.by_capacity(self._given, self._limits))
        self.anchor = starts.stable_anchor(self.by_capacity, self._limits, request)
        self.measure = goal_measure(self._given, request)
        self._search: WeightSearch | None = None
        self._bar: LossBar | None = None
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
    def effort(self) -> Effort:
        return Effort.of(self.anchor, self._request)

    def begin(
        self, first_weights: Sequence[Floats], bar: LossBar | None, advance: Callable[[int], None]
    ) -> None:
        """`bar` takes the place of the rule's own loss at capacity weights."""
        self._first_weights, self._bar = first_weights, bar
        constraints: list[Constraint] = [
            *rate_limits(self.anchor, self._request),
            *([bar] if bar else loss_limits(self.anchor, self._request)),
            *self.promises(self.anchor),
        ]
        # A standby takes no overflow, so it would give up capacity that the rule could have used.
        self._search = WeightSearch(
            self.anchor,
            self._request,
            self.measure,
            self._limits,
            constraints,
            self.effort,
            advance,
            standbys=False,
        )
        if self._request.search != "capacity":
            has_weights = any(stage.has_weights for stage in self._given.stages)
            self._search.begin([*first_weights, *([all_weights(self._given)] if has_weights else [])])

    def conclude(self) -> SetUp:
        """If the bar is out of reach, the rule cannot win; its row then shows what more loss would buy."""
        best = self.search.conclude(self._written)
        if self._bar and not self.search.meets_constraints:
            self.begin(self._first_weights, None, lambda count: None)
            self.search.is_hasty = True
            self.search.explore()
            best = self.search.conclude(self._written)
        return SetUp(self, "best", best)

    @cached_property
    def plain_set_ups(self) -> list[SetUp]:
        """Those that need no search."""
        given = self._given
        plain = replace(given, stages=tuple(replace(stage, routing_table=()) for stage in given.stages))
        has_weights = any(stage.has_weights or stage.routing_table for stage in given.stages)
        equal = plain.with_weights(np.ones(len(given.nodes)))
        return [
            SetUp(self, "equal", equal, is_in_use=self._is_in_use and not has_weights),
            SetUp(self, "capacity", self.by_capacity),
            *([SetUp(self, "current", self._current(), self._is_in_use)] if has_weights else []),
        ]

    def retreats(self, system: System) -> list[System]:
        """Ever nearer the plainest weights."""
        return list(map(self._written, self.search.moves.between(self.anchor, system, _RETREATS)))

    def promises(self, system: System) -> list[Promise]:
        return promises(system, self.by_capacity, self._surge, ("mean", *self._request.objective_percentiles))

    def allows(self, experiment: Experiment, system: System) -> bool:
        """Whether it meets `max_load`, `survive`, `min_share` and `max_rate`."""
        return hold(self._limits, system) and all(
            each.holds(experiment, system) for each in rate_limits(system, self._request)
        )

    def _written(self, system: System) -> System:
        return system.with_weights(self._rounded(system))

    def _current(self) -> System:
        """Rounding keeps the limits, so it could move weights that break them; those are shown as given."""
        given = self._given.with_weights(own_weights(self._given))
        if not hold(self._limits, given):
            return given
        try:
            return self._written(given)
        except Infeasible:
            return given


def own_weights(system: System) -> list[float]:
    """As they were given, or 1 where none was."""
    return [1.0 if node.weight is None else node.weight for node in system.nodes]
