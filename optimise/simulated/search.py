"""The search without derivatives: starts, a few smooth parameters, single weights, and a last, longer race.

It takes its figures from an analysis, or from simulation. On simulation, each round compares its set-ups on
common random numbers, and the next round draws new ones, so that no weights are fitted to one run's luck. A
plainer set-up gives way only to one that beats it beyond the noise. The best weights can be far noisier than
the pilot's, so trials grow until a comparison meets the precision.

Rare outages are most of a trial's cost. The rounds leave them out for as long as they hardly change the
figures of the best set-up so far.
"""

import math
from collections.abc import Callable, Iterable, Sequence

import numpy as np

from optimise.limits import StageLimits
from optimise.networks.objective import all_weights
from optimise.simulated.constraints import Constraint, ShareLimits
from optimise.simulated.effort import FEWEST_JOBS, Depth, Effort, seed_for
from optimise.simulated.evaluator import Evaluator, identity
from optimise.simulated.model import Model
from optimise.simulated.moves import MOST_DIRECTIONS, Moves
from optimise.simulated.ranking import Ranking
from optimise.simulated.scenarios import BETWEEN_OUTAGES, USUAL, WITH_OUTAGES, Scenario
from optimise.work import work_factor
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.system import System

# The tuned numbers here were chosen on benchmarks/search_study.py.
_MOST_ROUNDS, _MOST_JUMPS = 8, 4
# What `advance` is told in all: the starts, two runs of jumps and of rounds, and the race.
STEPS = 2 + 2 * (_MOST_ROUNDS + _MOST_JUMPS)
# How far from the anchor toward each start the blends lie.
_BLENDS = (1.0, 0.9, 0.7, 0.4)
# How far toward weights that break a constraint the race looks for some that keep it.
_RETREATS = (0.93, 0.85, 0.7, 0.5, 0.25)
# The race's trials are this many times a round's.
_RACE_LENGTH, _BRIEF_RACE_LENGTH, _RACE_REPLICATIONS = 5, 2, 8
_MOST_BRIEF_ROUNDS = 2
# From one round to the next, trials grow by at most this factor. The race's are at least twice the last's.
_MOST_GROWTH, _RACE_BEYOND_ROUNDS = 4.0, 2
# A race whose standard errors reach this share decides nothing.
_SWAMPED, _MOST_RACES = 0.15, 2
# A radius is set so that the cost's second difference is this many standard errors, within this range.
_BEND_IN_ERRORS, _BENDS = 6.0, (0.005, 0.15)
_LONGEST_RADIUS = 1.5
# An analysis moves the nodes in so many bands, at the default precision. More cost far more than they gain.
_BANDS_BY_ANALYSIS = 6
# The rounds stop once only this share of the budget is left.
_KEPT_FOR_RACE = 0.4
# In the race no gain makes up for a broken constraint.
_FORBIDDING = 1e6


class WeightSearch:
    """Call `begin`, `explore`, `refine` if it is worth the time, and `conclude`."""

    def __init__(
        self,
        anchor: System,
        measure: Measure,
        limits: Sequence[StageLimits],
        constraints: Sequence[Constraint],
        effort: Effort,
        advance: Callable[[int], None],
        *,
        standbys: bool = True,
    ) -> None:
        """`anchor` is at the plainest weights that are stable and meet `limits`. `advance` counts steps.

        `standbys` is as for `Moves`.
        """
        self._request, self._measure, self._advance = effort.request, measure, advance
        self._constraints = [
            *([ShareLimits(limits)] if any(each.binds for each in limits) else []),
            *constraints,
        ]
        self.moves, self.effort = Moves(anchor, limits, standbys=standbys), effort
        self.best, self.converged = anchor, True
        self.meets_constraints = False
        """Whether the race's winner met them all, with a margin."""
        self.depth = effort.depth
        """Lower it to spend less on the rest of the search."""
        self._is_analysed = effort.analyst is not None
        if effort.depth < Depth.FULL:
            effort.budget.note_shortage()
        self._finalists, self._jobs = [anchor], effort.jobs
        self._broken: list[Constraint] = []
        self._evaluators: list[Evaluator] = []
        needed = [scenario for each in constraints if not each.is_minor for _, scenario in each.needs(anchor)]
        self._calm = [
            each
            for each in dict.fromkeys([USUAL, *needed])
            if each.down is None and each.unseen is None and each.rare_outages is None
        ]
        bands = (
            _BANDS_BY_ANALYSIS * max(work_factor(self._request), 1) ** 0.5 if self._is_analysed else math.inf
        )
        smooth, single = (
            self.moves.smooth_directions(),
            self.moves.single_directions(round(min(bands, MOST_DIRECTIONS))),
        )
        self._directions = (smooth, single) if len(smooth) + 1 < len(single) else (single, single[:0])

    @property
    def trials(self) -> int:
        return sum(each.trials for each in self._evaluators)

    @property
    def _is_brief(self) -> bool:
        return self.depth < Depth.FULL

    @property
    def usual(self) -> Scenario:
        """The system as described, with its rare outages only if they matter."""
        return BETWEEN_OUTAGES if USUAL in self._calm else WITH_OUTAGES

    def excess(self) -> float:
        """The largest of `best` under the major constraints, or 0 if it meets them."""
        return self._ranking().excess(self.best)

    def begin(self, starts: Sequence[Floats]) -> None:
        """From the best of these weights, their blends with the anchor, and some rules of thumb."""
        anchor, moves = self.best, self.moves
        rivals = [
            each for weights in starts for each in moves.between(anchor, moves.unchecked(weights), _BLENDS)
        ]
        if self._is_analysed or self.depth > Depth.NONE:
            self._phase(lambda: self._choose(anchor, [*rivals, *moves.rules_of_thumb()]))

    def explore(self) -> None:
        """Along the smooth parameters, or every weight if those are no fewer."""
        self._phase(lambda: self._descend(self._directions[0]), self._jump)

    def refine(self) -> None:
        """Along single weights."""
        if len(self._directions[1]):
            self._phase(lambda: self._descend(self._directions[1]), self._jump)
        else:
            self._advance(_MOST_ROUNDS + _MOST_JUMPS)

    def conclude(self, finished: Callable[[System], System] = lambda system: system) -> System:
        """The winner of a race among the best of each phase, each as `finished` leaves it."""
        if self.depth is Depth.NONE and not self._is_analysed:
            self.best = finished(self.best)
            return self.best
        finalists = _distinct(map(finished, _distinct(self._finalists)))
        ranking = self._race(finalists)
        evaluator = ranking.evaluator
        winner = boldest = finalists[0]
        for rival in finalists[1:]:
            winner = boldest = Ranking(evaluator, self._measure, [], []).best(boldest, [rival], errors=1.0)
        if ranking.excess(boldest, enough=0.0) > 0:
            winner = ranking.best(finalists[0], finalists[1:], errors=1.0, penalty=_FORBIDDING)
            retreats = list(map(finished, self.moves.between(winner, boldest, _RETREATS)))
            winner = ranking.best(winner, retreats, errors=1.0, penalty=_FORBIDDING)
        self._advance(1)
        self.best, self.meets_constraints = winner, ranking.excess(winner, enough=0.0) <= 0
        return winner

    def _race(self, finalists: Sequence[System]) -> Ranking:
        """Drawn again if outages hardly matter, yet one fell in a short run and swamped the comparison."""
        length = _BRIEF_RACE_LENGTH if self._is_brief else _RACE_LENGTH
        jobs = max(length * self.effort.jobs, _RACE_BEYOND_ROUNDS * self._jobs)
        for _ in range(_MOST_RACES):
            evaluator = self._evaluator(jobs, _RACE_REPLICATIONS)
            ranking = Ranking(evaluator, self._measure, self._constraints, self._broken)
            ranking.costs(finalists)
            noise = max(ranking.error(each, finalists[0]) for each in finalists)
            if USUAL not in self._calm or self._measure == "loss" or noise < _SWAMPED:
                break
        return ranking

    def _phase(self, *parts: Callable[[], None]) -> None:
        """Played again, with rare outages, if it ends where they matter."""
        before, advance, is_first = self.best, self._advance, not self._evaluators
        for part in parts:
            part()
        if (is_first or self.best is not before) and self._review_calm():
            toward = self.moves.between(before, self.best, _BLENDS)
            self._advance = lambda count: None
            self._choose(before, toward)
            for part in parts:
                part()
            self._advance = advance

    def _review_calm(self) -> bool:
        """Whether rare outages have come to matter in another scenario."""
        evaluator, known = self._evaluator(FEWEST_JOBS), self._calm
        self._calm = [each for each in known if not evaluator.outages_matter(self.best, each, self._measure)]
        return self._calm != known

    def _choose(self, holder: System, rivals: Sequence[System]) -> None:
        self.best = self._ranking(length=2).best(holder, rivals)
        self._finalists.append(self.best)
        self._advance(1)

    def _evaluator(self, jobs: int, replications: int = 4) -> Evaluator:
        seed = seed_for(self._request, "search", len(self._evaluators))
        self._evaluators.append(
            self.effort.evaluator(self.best, seed, jobs, replications=replications, calm=self._calm)
        )
        return self._evaluators[-1]

    def _ranking(self, length: int = 1) -> Ranking:
        evaluator = self._evaluator(length * self._jobs)
        major = [each for each in self._constraints if not each.is_minor]
        return Ranking(evaluator, self._measure, major, self._broken, trusts_holder=len(self._evaluators) > 1)

    def _is_spent(self) -> bool:
        budget = self.effort.budget
        return self.depth is Depth.NONE or budget.left < _KEPT_FOR_RACE * budget.seconds

    def _jump(self) -> None:
        left = _MOST_JUMPS
        while left and not self._is_spent() and (rivals := self.moves.jumps(self.best)):
            before, left = self.best, left - 1
            self.best = self._ranking().best(before, rivals, errors=2.0)
            self._advance(1)
            if self.best is before or self._is_brief:
                break
        self._finalists.append(self.best)
        self._advance(left)

    def _descend(self, directions: Floats) -> None:
        """Rounds, until two in a row gain next to nothing, or one that is nearly free of noise does."""
        radii, left, idle = self.moves.first_radii(directions), _MOST_ROUNDS, 0
        # A round on analysis has no noise, so one does most of what two do on simulation.
        spared = _MOST_ROUNDS - (1 if self._is_analysed else _MOST_BRIEF_ROUNDS) if self._is_brief else 0
        last: Ranking | None = None
        before = self.best
        while len(directions) and left > spared and idle < 2 and not self._is_spent():
            ranking, centre = self._ranking(), self.best
            surprise = _surprise(last, ranking, before, centre) if last else 0.0
            rescaling, has_gained, noise = self._round(ranking, directions * radii[:, None])
            last, before = ranking, centre
            has_gained |= self._lengthen(max(noise, surprise))
            radii = np.minimum(radii * rescaling, _LONGEST_RADIUS)
            # A round whose radius was far too long has not looked near the centre yet.
            has_looked = idle > 0 or rescaling.min() > 0.4
            idle = 0 if has_gained else idle + has_looked * (2 if noise < self._request.precision / 3 else 1)
            left -= 1
            self._advance(1)
        if len(directions):
            if not (idle or self._is_brief) and self._is_spent():
                self.effort.budget.note_shortage()
            self.converged = bool(idle) or (self._is_brief and not self._is_spent())
            self._finalists.append(self.best)
        self._advance(left)

    def _lengthen(self, noise: float) -> bool:
        """Whether the trials have been made longer."""
        excess = noise / self._request.precision
        if self._is_brief or not 1 < excess < math.inf or self._jobs >= self.effort.most_jobs:
            return False
        self._jobs = min(round(self._jobs * min(2 * excess**2, _MOST_GROWTH)), self.effort.most_jobs)
        return True

    def _round(self, ranking: Ranking, steps: Floats) -> tuple[Floats, bool, float]:
        """Moves `best`. Gives the factor for each radius, whether the gain was worthwhile, and the noise."""
        centre, moves = self.best, self.moves
        weights = all_weights(centre)
        polled = weights * np.exp(np.vstack([steps, -steps]))
        points = [centre, *map(moves.unchecked, polled)]
        costs = ranking.costs(points)
        if costs[0] == math.inf:
            self.best = ranking.best(centre, list(map(moves.allowed, polled)))
            return np.ones(len(steps)), self.best is not centre, math.inf
        excess = ranking.known_excess(centre)
        modelled = None
        # A step can break a constraint that was not in its model; then it is worked out again.
        while modelled is None or (self.best is centre and len(self._broken) > modelled):
            modelled = len(self._broken)
            model = Model.through(np.c_[costs, ranking.watched_excesses(points)])
            step = model.step() @ steps
            self.best = ranking.best(
                centre, [moves.allowed(weights * np.exp(part * step)) for part in (1, 0.5)]
            )
        self.best = ranking.best(self.best, [moves.allowed(polled[costs[1:].argmin()])], errors=1.0)
        noise = float(np.median([ranking.error(each, centre) for each in points[1:]]))
        gain = costs[0] - ranking.costs([self.best])[0]
        worthwhile = max(self._request.precision / 3, ranking.error(self.best, centre))
        has_gained = gain > worthwhile or excess - ranking.known_excess(self.best) > self._request.precision
        return model.rescaling(float(np.clip(_BEND_IN_ERRORS * noise, *_BENDS))), has_gained, noise


def _distinct(systems: Iterable[System]) -> list[System]:
    return list({identity(each): each for each in systems}.values())


def _surprise(last: Ranking, fresh: Ranking, before: System, after: System) -> float:
    """The noise that shows when a step is measured again. Short runs understate their own, for they seldom
    meet the long queues that make a tail. A step is chosen for its luck, so it differs by two errors."""
    (old, new), (old_again, new_again) = (each.costs([before, after]).tolist() for each in (last, fresh))
    surprise = abs((new - old) - (new_again - old_again)) / 2
    return surprise if math.isfinite(surprise) else 0.0
