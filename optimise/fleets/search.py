"""The cheapest fleet on the model.

Linear programmes with more and more spare capacity give the first fleets that meet the goal. Cheaper fleets
are then tried, the most promising first. Nothing assumes that another node helps: a slow one may not.
"""

from collections.abc import Collection, Iterator
from dataclasses import dataclass

import numpy as np

from optimise.fleets import candidates
from optimise.fleets.bounds import Bounds, Ranges
from optimise.fleets.goal import Correction
from optimise.fleets.kinds import Counts
from optimise.fleets.model import FleetModel, Models, TriedFleet
from optimise.fleets.weighting import Weighting
from solver.arrays import Floats, Indices
from solver.progress import Progress

# After so many evaluations of a stage, no more fleets are tried once one meets the goal.
MOST_EVALUATIONS = 6_000
# A fleet must save this share to be worth a trial.
_WORTHWHILE = 5e-4
# A candidate is ranked by the worse of its guessed miss of the goal and of the cost, in these units.
_MISS, _COST = 0.03, 0.015
_HOPELESS = 12.0
_BATCH = 3
_MOST_SPEED_CLASSES = 5


@dataclass(frozen=True)
class _Tried:
    trial: TriedFleet
    correction: Correction
    is_thorough: bool
    splits_cost: bool


class Search:
    def __init__(self, models: Models, bounds: Bounds) -> None:
        self.models, self.bounds, self.goal = models, bounds, bounds.goal
        self.correction = Correction()
        self._tried: dict[Counts, _Tried] = {}
        self._tilts: Floats | None = None
        """The weights over the capacities that have lately done well."""
        self._gains: list[float] = []
        """By what factors a thorough weighting has beaten a quick one."""
        self._solved: dict[tuple[bytes, float], Indices | None] = {}
        self._random = np.random.default_rng(0)

    @property
    def is_spent(self) -> bool:
        return self.models.evaluations > MOST_EVALUATIONS

    def trials(self, ranges: Ranges | None = None) -> list[TriedFleet]:
        found = [each.trial for each in self._tried.values()]
        if ranges is None or not found:
            return found
        counts = np.array(list(self._tried))
        inside = ((counts >= ranges.least) & (counts <= ranges.most)).all(axis=1)
        return [found[at] for at in np.flatnonzero(inside)]

    def splits_cost(self, counts: Counts) -> bool:
        """Whether the weights of a fleet that was tried change its cost."""
        return self._tried[counts].splits_cost

    def excess(self, trial: TriedFleet) -> float:
        return trial.excess(self.goal, self.correction)

    def weighting(self, counts: Counts, correction: Correction) -> Weighting:
        weighting = Weighting(FleetModel(self.models, counts), self.bounds, correction)
        if known := self._tried.get(counts):
            weighting.quick(known.trial.weights)
        else:
            weighting.quick(None if self._tilts is None else self._tilts * weighting.by_capacity)
        return weighting

    def polished(self, counts: Counts) -> TriedFleet:
        """The fleet at the best weights that can be found."""
        known = self._tried.get(counts)
        if known and known.is_thorough and (known.correction == self.correction or not known.splits_cost):
            return known.trial
        weighting = self.weighting(counts, self.correction)
        return self._remember(weighting, weighting.thorough(), is_thorough=True)

    def tried(self, fleet: Indices | Counts) -> TriedFleet:
        """The fleet at weights that are good enough to tell whether it meets the goal, and at what cost."""
        counts = tuple(map(int, fleet))
        if known := self._tried.get(counts):
            is_near = 1 < self.excess(known.trial) < self._reach()
            is_stale = known.splits_cost and known.correction != self.correction
            return self.polished(counts) if is_near or is_stale else known.trial
        self.goal.request.progress(Progress("Trying fleets", len(self._tried)))
        weighting = self.weighting(counts, self.correction)
        trial = weighting.best
        assert trial is not None
        before = self.excess(trial)
        if not (weighting.splits_cost or 1 < before < self._reach() or not trial.keeps_limits):
            return self._remember(weighting, trial, is_thorough=False)
        better = weighting.thorough(until_met=True)
        if trial.keeps_limits:
            self._gains.append(before / self.excess(better))
        return self._remember(weighting, better, is_thorough=weighting.splits_cost or self.excess(better) > 1)

    def _reach(self) -> float:
        """A quick weighting that misses by more than this factor is not worth improving."""
        return 1.01 * max(self._gains[-8:]) ** 1.3 if len(self._gains) >= 4 else 3.0

    def _remember(self, weighting: Weighting, trial: TriedFleet, *, is_thorough: bool) -> TriedFleet:
        self._tried[trial.counts] = _Tried(trial, self.correction, is_thorough, weighting.splits_cost)
        if is_thorough and self.excess(trial) < 1.2 and trial.weights[weighting.used].all():
            tilts, used = trial.weights / weighting.by_capacity, weighting.used
            for inside in self.bounds.in_stage:
                # A kind that was not used takes the tilt that its speed suggests.
                order = np.flatnonzero(inside & used)[np.argsort(weighting.rates[inside & used])]
                guesses = np.interp(weighting.rates, weighting.rates[order], tilts[order])
                tilts = np.where(inside & ~used, guesses, tilts)
            self._tilts = tilts
        return trial

    def cheapest(self, ranges: Ranges, refused: Collection[Counts], patience: int) -> TriedFleet | None:
        """None if no fleet was found that meets the goal. It gives up after `patience` tries with no gain."""
        if (best := self._best(ranges, refused)) is None or len(self._tried) < 2 or patience > 30:
            self._start(ranges)
            if (best := self._best(ranges, refused)) is None:
                return None
        everything, misses = candidates.listed(self.bounds, ranges, best.cost), 0
        while misses < patience and not self.is_spent:
            budget = best.cost * (1 - _WORTHWHILE)
            if everything is None:
                fleets = candidates.drawn(self.bounds, ranges, budget, self._good(ranges, best), self._random)
            else:
                fleets = everything = everything[self.bounds.least_costs(everything) < budget]
            if not (promising := self._promising(fleets, best.cost)):
                break
            misses += len(promising)
            for counts in promising:
                if self.excess(trial := self.tried(counts)) <= 1 and trial.cost < best.cost:
                    best, misses = trial, 0
                    break
        return best

    def _best(self, ranges: Ranges, refused: Collection[Counts]) -> TriedFleet | None:
        """Of the fleets that were tried. Of two that cost the same, the smaller."""
        best = None
        for trial in sorted(self.trials(ranges), key=lambda each: (each.cost, sum(each.counts))):
            if best is not None and trial.cost >= best.cost:
                break
            splits_cost = self._tried[trial.counts].splits_cost
            if (trial.counts in refused and not splits_cost) or self.excess(trial) > 1.5:
                continue
            trial = self.tried(trial.counts)
            if self.excess(trial) <= 1 and (best is None or trial.cost < best.cost):
                best = trial
        return best

    def _start(self, ranges: Ranges) -> None:
        """For all the kinds, and then for only the faster ones, bisects on the spare capacity."""
        for subset in self.speed_classes(ranges):
            most = float(1 / self.bounds.loads(subset.most[None, :]).max())
            if most < 1 - 1e-9 or self._meets(subset, 1.0):
                continue
            low, high = 1.0, min(1.5, most)
            while not (is_met := self._meets(subset, high)) and high < most:
                low, high = high, min(high**2, most)
            if not is_met:
                self.tried(subset.most)
            while is_met and high > 1.03 * low:
                middle = (low * high) ** 0.5
                low, high = (low, middle) if self._meets(subset, middle) else (middle, high)

    def _meets(self, ranges: Ranges, spare: float) -> bool:
        if (key := (ranges.most.tobytes(), spare)) not in self._solved:
            solved = self.bounds.solve(ranges, spare=spare)
            self._solved[key] = solved and candidates.evened(self.bounds, ranges, solved[0][None, :])[0]
        fleet = self._solved[key]
        return fleet is not None and self.excess(self.tried(fleet)) <= 1

    def speed_classes(self, ranges: Ranges) -> Iterator[Ranges]:
        """The ranges, and then with more and more of each stage's slower kinds held at their least."""
        rates, seen = self.bounds.catalogue.rates, set()
        for part in np.linspace(0, 1, _MOST_SPEED_CLASSES):
            most = ranges.most.copy()
            for inside in self.bounds.in_stage & (ranges.most > ranges.least):
                if inside.any():
                    slow = inside & (rates < np.quantile(np.unique(rates[inside]), part, method="nearest"))
                    most[slow] = ranges.least[slow]
            if most.tobytes() not in seen:
                seen.add(most.tobytes())
                yield Ranges(ranges.least, most)

    def _good(self, ranges: Ranges, best: TriedFleet) -> list[Counts]:
        """The best fleet, and others that are cheap for how near they come, with different kinds in use."""
        by_kinds: dict[tuple[bool, ...], Counts] = {}
        for trial in sorted(self.trials(ranges), key=lambda each: each.cost * max(self.excess(each), 0.9)):
            by_kinds.setdefault(tuple(number > 0 for number in trial.counts), trial.counts)
        return [best.counts, *list(by_kinds.values())[:12]]

    def _promising(self, fleets: Indices, cost: float) -> list[Counts]:
        if not len(fleets):
            return []
        trials = self.trials()
        counts = np.array([trial.counts for trial in trials])
        misses = np.clip([self._log_miss(trial) for trial in trials], -1.5, 1.5)
        extras = np.array([trial.cost for trial in trials]) - self.bounds.least_costs(counts)
        known, unknown = candidates.features(self.bounds, counts), candidates.features(self.bounds, fleets)
        nearness = 1 / (1 + (misses / 0.15) ** 2)
        guessed_misses = unknown @ candidates.regression(known, misses, nearness)
        guessed_extras = np.maximum(unknown @ candidates.regression(known, extras, nearness), 0.0)
        costs = self.bounds.least_costs(fleets) + guessed_extras
        scores = np.maximum(guessed_misses / _MISS, (costs / cost - 1) / _COST)
        ranked = (
            tuple(fleets[at].tolist())
            for at in np.argsort(scores)[: len(trials) + _BATCH]
            if scores[at] < _HOPELESS
        )
        return [each for each in ranked if each not in self._tried][:_BATCH]

    def _log_miss(self, trial: TriedFleet) -> float:
        """A limit that is kept, however narrowly, says nothing of the objective."""
        ratios = trial.ratios(self.goal, self.correction)
        return float(np.log(ratios[:2].max() if trial.keeps_limits else 1.05 * ratios.max()))
