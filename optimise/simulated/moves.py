"""The ways in which a search changes weights. Identical nodes always keep equal weights.

A direction is a vector over all the nodes that is added to the logarithms of their weights. Under
`first_free` only the order of the weights matters, so there the moves are changes of order.
"""

from collections.abc import Iterator, Sequence
from dataclasses import replace

import numpy as np

from optimise.limits import StageLimits
from optimise.networks.objective import all_weights
from optimise.search.starts import tied_groups
from solver.arrays import Floats
from solver.margin import follows_weights
from solver.model.dispatch import rule_of
from solver.system import Stage, System

# A round of the search costs two trials for each direction.
MOST_DIRECTIONS = 16
# The first radius, in log weight. A rule that looks at the jobs in flight is far less moved by its weights.
_STATIC_RADIUS, _ADAPTIVE_RADIUS = 0.15, 0.7
# A trait that the others explain to within this share of its spread adds no direction.
_DISTINCT = 0.05
_MOST_CUTS = 6
# Of the largest. HAProxy's weights end at 256, so a smaller one could be rounded to a standby.
_LEAST_WEIGHT = 1 / 250


class Moves:
    def __init__(self, system: System, limits: Sequence[StageLimits], *, standbys: bool = True) -> None:
        """Without `standbys`, a rule that looks at the jobs in flight keeps every node in use."""
        self._standbys = standbys
        plain = tuple(replace(stage, routing_table=()) for stage in system.stages)
        self._system, self._limits = replace(system, stages=plain), limits
        self._groups = [tied_groups(stage) for stage in plain]
        self._ends = np.cumsum([len(stage.nodes) for stage in plain])
        self._rules = [rule_of(stage) for stage in plain]
        self._free = [
            at
            for at, groups in enumerate(self._groups)
            if len(groups) > 1 and not self._rules[at].ignores_weights
        ]
        self._weighted = [at for at in self._free if not self._rules[at].weights_are_order]

    def unchecked(self, weights: Floats) -> System:
        """The system at these weights, whatever the limits."""
        return self._system.with_weights(weights)

    def allowed(self, weights: Floats) -> System:
        """The system at the nearest weights that keep identical nodes equal and meet the exact limits."""
        stages = []
        parts = np.split(weights, self._ends[:-1])
        for stage, groups, limits, part in zip(
            self._system.stages, self._groups, self._limits, parts, strict=True
        ):
            tied = (np.bincount(groups.membership, part) / groups.counts)[groups.membership]
            tied = np.where(tied > 1e-30 * tied.max(), tied, 0.0)
            if self._keeps_all(stage):
                tied = np.maximum(tied, _LEAST_WEIGHT * tied.max())
            if (rule := rule_of(stage)).ignores_weights:
                tied = np.ones(len(tied))
            elif rule.weights_are_order and tied.any():
                tied = _evenly_spaced(tied, limits.floor)
            stages.append(within(limits, stage.with_weights(tied)))
        return replace(self._system, stages=tuple(stages))

    def between(self, start: System, end: System, shares: Sequence[float]) -> list[System]:
        """So much of the way from `start` to `end`."""
        first, last = all_weights(start), all_weights(end)
        return [self.allowed(first + share * (last - first)) for share in shares]

    def smooth_directions(self) -> Floats:
        """Powers of the nodes' traits, in each stage apart if there is room for that."""
        by_stage = [
            [self._spread(at, each) for each in _orthogonal(_traits(self._system.stages[at]))]
            for at in self._weighted
        ]
        rows = [row for each in by_stage for row in each]
        if len(rows) > MOST_DIRECTIONS:
            most = max(map(len, by_stage))
            rows = [np.sum([each[at] for each in by_stage if at < len(each)], axis=0) for at in range(most)]
        return np.reshape(rows, (len(rows), self._ends[-1]))

    def single_directions(self, most: int) -> Floats:
        """One for each kind of node. Beyond `most` kinds, one for each band of like service rates."""
        rows = []
        kinds = sum(len(self._groups[at]) for at in self._weighted)
        for at in self._weighted:
            groups = self._groups[at]
            count = min(len(groups), max(most * len(groups) // kinds, 2))
            bands = np.array_split(np.lexsort((groups.each("speed"), groups.each("service_rate"))), count)
            # Of two, raising one is lowering the other.
            rows += [self._spread(at, np.isin(groups.membership, band)) for band in bands[count == 2 :]]
        return np.reshape(rows, (len(rows), self._ends[-1]))[: 2 * MOST_DIRECTIONS]

    def first_radii(self, directions: Floats) -> Floats:
        is_static = [follows_weights(stage) for stage in self._system.stages for _ in stage.nodes]
        return np.where(directions[:, is_static].any(axis=1), _STATIC_RADIUS, _ADAPTIVE_RADIUS)

    def rules_of_thumb(self) -> list[System]:
        """Weights that favour quick servers more and more; under `first_free`, the natural orders."""
        rates, capacities, availabilities = (
            np.array([getattr(node, name) for node in self._system.nodes])
            for name in ("service_rate", "capacity", "availability")
        )
        rules = [
            rule for rule, stage in zip(self._rules, self._system.stages, strict=True) for _ in stage.nodes
        ]
        is_order = [rule.weights_are_order for rule in rules]
        # A rule that looks at response times favours quick servers by itself.
        own_power = np.array([rule.remembers_times for rule in rules], dtype=float)
        rates, sizes = rates / rates.max(), capacities / capacities.max()
        orders = (rates * (1 + 1e-6 * availabilities), rates * availabilities, availabilities + 1e-12 * rates)
        return [
            self.allowed(np.where(is_order, order, sizes * rates ** (power - own_power)))
            for order, power in zip(orders, (1.0, 0.3, 2.5), strict=True)
        ]

    def jumps(self, system: System) -> list[System]:
        """What no direction reaches: nodes made standbys or brought back, and changes of order."""
        weights, found = all_weights(system), []
        for at in self._free:
            groups, stage = self._groups[at], system.stages[at]
            for tied in self._jumps_of(at, stage.weights[groups.first_members]):
                changed = weights.copy()
                changed[self._ends[at] - len(stage.nodes) : self._ends[at]] = tied[groups.membership]
                found.append(changed)
        stride = -(-len(found) // (2 * MOST_DIRECTIONS)) or 1
        return [self.allowed(each) for each in found[::stride]]

    def _jumps_of(self, at: int, weights: Floats) -> Iterator[Floats]:
        """Weights here run over the stage's kinds of node."""
        groups = self._groups[at]
        active, idle = np.flatnonzero(weights), np.flatnonzero(weights == 0)
        rates, capacities = groups.each("service_rate"), groups.each("capacity")
        if not (self._limits[at].floor or self._keeps_all(self._system.stages[at])):
            slowest = active[np.argsort(rates[active], kind="stable")]
            cuts = np.unique(np.geomspace(1, max(len(active) - 1, 1), _MOST_CUTS).round().astype(int))
            least_reliable = active[[groups.each("availability")[active].argmin()]]
            for dropped in [*(slowest[:cut] for cut in cuts), least_reliable] if len(active) > 1 else []:
                yield np.where(np.isin(np.arange(len(weights)), dropped), 0.0, weights)
        if len(idle):
            share = (weights / capacities)[active].min() / 2
            restored = np.where(
                weights > 0, weights, np.minimum(share * capacities, weights[active].min() / 2)
            )
            yield restored
            yield np.where(np.arange(len(weights)) == idle[rates[idle].argmax()], restored, weights)
        if self._rules[at].weights_are_order:
            order = active[np.argsort(-weights[active], kind="stable")]
            for place in range(min(len(order) - 1, MOST_DIRECTIONS)):
                swapped = weights.copy()
                swapped[order[place : place + 2]] = weights[order[place : place + 2]][::-1]
                yield swapped

    def _keeps_all(self, stage: Stage) -> bool:
        return not (self._standbys or follows_weights(stage))

    def _spread(self, at: int, values: np.ndarray) -> Floats:
        """A stage's values among all the nodes."""
        return np.pad(values.astype(float), (self._ends[at] - len(values), self._ends[-1] - self._ends[at]))


def within(limits: StageLimits, stage: Stage) -> Stage:
    """The stage at the nearest weights that meet the limits. A table gets rows only if none do."""
    if stage.strategy == "table" and not limits.hold(stage):
        selective = replace(limits, stage=replace(stage, strategy="selective"))
        if selective.levellest is not None:
            return stage.with_weights(selective.nearest(selective.stage).weights)
    return limits.nearest(stage)


def _evenly_spaced(weights: Floats, floor: float) -> Floats:
    """The same order and the same standbys, with no weight below the floor."""
    ranks = np.unique(np.append(weights, 0.0), return_inverse=True)[1][:-1]
    return floor + max(1 - floor * len(ranks), 0.0) * ranks / ranks.sum()


def _traits(stage: Stage) -> list[Floats]:
    rates, speeds, down = (
        np.array([getattr(node, name) for node in stage.nodes], dtype=float)
        for name in ("service_rate", "speed", "unavailability")
    )
    quickness = np.log(rates) - np.log(rates).mean()
    # A node that never fails counts as a little better than the best that does.
    return [quickness, np.log(speeds / rates), np.log(down + (down.max() or 1.0) / 100), quickness**2]


def _orthogonal(traits: list[Floats]) -> list[Floats]:
    """What each trait adds to a constant and to those before it, scaled to a range of 1."""
    kept = [np.ones(len(traits[0]))]
    for trait in traits:
        basis = np.array(kept).T
        rest = trait - basis @ np.linalg.lstsq(basis, trait, rcond=None)[0]
        if np.ptp(rest) > max(_DISTINCT * np.ptp(trait), 1e-9):
            kept.append(rest / np.ptp(rest))
    return kept[1:]
