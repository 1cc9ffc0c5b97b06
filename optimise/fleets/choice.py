"""The search and the referee in turn: each verdict corrects the model for the next search."""

from dataclasses import dataclass

import numpy as np

from optimise.fleets.bounds import Ranges
from optimise.fleets.goal import NO_LOSS, Correction
from optimise.fleets.kinds import Counts
from optimise.fleets.model import TriedFleet
from optimise.fleets.referee import Referee, Verdict
from optimise.fleets.search import Search

_MOST_ROUNDS = 40
# Tries with no gain before a search ends: the first, and those after a correction.
PATIENCE, _LATER_PATIENCE = 60, 18
# A fleet that the model rules out by less than this share of its own error is put to the referee anyway.
_DOUBT, _MOST_DOUBT = 0.3, 0.15
# No more such fleets are put once so many have failed: by simulation, and by analysis.
_DOUBTS_SIMULATED, _DOUBTS_ANALYSED = 2, 12
# A fleet must save this share of the cost to be worth another verdict.
_WORTH_SIMULATING, _WORTH_ANALYSING = 6e-3, 1e-3
# New weights are aimed this share of a simulation's error further inside, for the noise of the next run.
_NOISE = 0.25
# A simulation that lost fewer jobs than this cannot show that the model overstates the loss.
_FEW_LOSSES = 20


@dataclass(frozen=True)
class Judged:
    trial: TriedFleet
    verdict: Verdict

    @property
    def was_simulated(self) -> bool:
        return self.verdict.report is not None and self.verdict.report.run is not None

    @property
    def worth_beating(self) -> float:
        """Only a fleet that costs less than this is worth another verdict."""
        return self.trial.cost * (1 - (_WORTH_SIMULATING if self.was_simulated else _WORTH_ANALYSING))


class Choice:
    def __init__(self, search: Search, referee: Referee) -> None:
        self.search, self.referee, self.goal = search, referee, search.goal
        self.judged: dict[Counts, Judged] = {}
        """The last verdict on each fleet, or the cheapest one that passed."""
        self._known: dict[tuple[Counts, bytes], Judged] = {}
        self._failures_in_a_row = 0
        self.was_cut_short = False

    def judge(self, trial: TriedFleet) -> Judged:
        """Also corrects the model by the verdict."""
        if (key := (trial.counts, trial.weights.tobytes())) not in self._known:
            system = self.search.bounds.catalogue.built(trial.counts, trial.weights)
            splits = self.search.splits_cost(trial.counts)
            self._known[key] = Judged(
                trial,
                self.referee.judge(system, may_reweight=not splits, is_fine=splits and bool(self._known)),
            )
        judged, before = self._known[key], self.judged.get(trial.counts)
        passes = judged.verdict.passes(self.goal)
        if (
            before is None
            or not before.verdict.passes(self.goal)
            or (passes and trial.cost < before.trial.cost)
        ):
            self.judged[trial.counts] = judged
        self._failures_in_a_row = 0 if passes else self._failures_in_a_row + 1
        self.search.correction = self._correction(judged)
        return judged

    def _correction(self, judged: Judged) -> Correction:
        """Failures in a row widen it, so that a model which errs more at each step is overtaken."""
        trial, verdict, goal = judged.trial, judged.verdict, self.goal
        widening = 1 + 0.0005 * 2.0**self._failures_in_a_row
        if verdict.report is None:
            return Correction(
                1.2 * max(goal.target / trial.value, self.search.correction.value),
                self.search.correction.loss,
            )
        loss = 1.0
        if max(verdict.loss, trial.loss) > max(0.05 * goal.max_loss, NO_LOSS):
            loss = widening * max((verdict.loss + verdict.loss_error) / trial.loss, 0.05)
        if (run := verdict.report.run) and verdict.loss * run.jobs < _FEW_LOSSES:
            loss = max(loss, 1.0)
        if goal.request.measure == "loss":
            return Correction(loss, loss)
        is_noisy = judged.was_simulated and self.search.splits_cost(trial.counts)
        return Correction(
            widening * (verdict.value + verdict.error * (1 + _NOISE * is_noisy)) / trial.value, loss
        )

    def passed(self, ranges: Ranges) -> Judged | None:
        """The cheapest fleet within the ranges that has passed."""
        found = (
            each
            for counts, each in self.judged.items()
            if each.verdict.passes(self.goal) and np.all((ranges.least <= counts) & (counts <= ranges.most))
        )
        return min(found, key=lambda each: (each.trial.cost, sum(each.trial.counts)), default=None)

    def _refused(self) -> set[Counts]:
        return {counts for counts, each in self.judged.items() if not each.verdict.passes(self.goal)}

    def cheapest(self, ranges: Ranges, patience: int = PATIENCE, *, doubts: bool = True) -> Judged | None:
        """None if no fleet within the ranges passes."""
        search, doubted = self.search, 0
        for turn in range(_MOST_ROUNDS):
            best = self.passed(ranges)
            trial = search.cheapest(
                ranges, self._refused(), min(patience, _LATER_PATIENCE) if turn else patience
            )
            if trial is not None:
                trial = search.polished(trial.counts)
            if best is None:
                if trial is None and not self._has_hope(trial := self.nearest(ranges)):
                    return None
                assert trial is not None
                self.judge(trial)
            elif trial is not None and trial.cost < best.worth_beating:
                if self.referee.is_spent:
                    self.was_cut_short |= doubts and trial.cost < 0.99 * best.trial.cost
                    break
                self.judge(trial)
            else:
                most = _DOUBTS_SIMULATED if best.was_simulated else _DOUBTS_ANALYSED
                if (
                    not doubts
                    or doubted >= most
                    or self.referee.is_spent
                    or (trial := self._doubtful(ranges, best)) is None
                ):
                    break
                correction = search.correction
                if not self.judge(search.polished(trial.counts)).verdict.passes(self.goal):
                    doubted, search.correction, self._failures_in_a_row = doubted + 1, correction, 0
        return self.passed(ranges)

    def _has_hope(self, trial: TriedFleet | None) -> bool:
        """Whether a fleet that fails on the model is still worth a verdict."""
        is_new = trial is not None and (trial.counts, trial.weights.tobytes()) not in self._known
        return trial is not None and is_new and trial.keeps_limits and self._failures_in_a_row < 12

    def nearest(self, ranges: Ranges) -> TriedFleet | None:
        """The fleet that comes nearest to the goal on the model."""
        search = self.search
        largest = [each.most for each in search.speed_classes(ranges)]
        for fleet in np.array(largest)[search.bounds.allow(np.array(largest))]:
            search.polished(tuple(fleet.tolist()))
        trials = search.trials(ranges)
        nearest = min(trials, key=lambda each: (not each.keeps_limits, search.excess(each)), default=None)
        return nearest and search.polished(nearest.counts)

    def _doubtful(self, ranges: Ranges, best: Judged) -> TriedFleet | None:
        """Of the cheaper fleets that the model rules out, the one most likely to pass all the same."""
        search, noise = self.search, best.verdict.error / max(best.verdict.value, NO_LOSS)
        near = (
            trial
            for trial in search.trials(ranges)
            if trial.cost < best.worth_beating
            and trial.keeps_limits
            and trial.counts not in self.judged
            and search.excess(trial) <= 1 + min(_DOUBT * trial.error + noise, _MOST_DOUBT)
        )
        return min(near, key=search.excess, default=None)
