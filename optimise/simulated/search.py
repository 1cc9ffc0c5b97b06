"""The search on simulation: starts, a few smooth parameters, single weights, and a last and longer race.

Each round compares its set-ups on common random numbers, and the next round draws new ones, so that no
weights are fitted to one run's luck. A plainer set-up gives way only to one that beats it beyond the noise.
"""

import math
from collections.abc import Callable, Sequence

import numpy as np

from optimise.limits import StageLimits
from optimise.networks.objective import all_weights
from optimise.request import Request
from optimise.simulated.constraints import Constraint, ShareLimits
from optimise.simulated.effort import Effort, seed_for
from optimise.simulated.experiment import Experiment, identity
from optimise.simulated.model import Model
from optimise.simulated.moves import Moves
from optimise.simulated.ranking import Ranking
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
_RACE_LENGTH = 5
# A radius is set so that the cost's second difference is this many standard errors, within this range.
_BEND_IN_ERRORS, _BENDS = 6.0, (0.005, 0.15)
_LONGEST_RADIUS = 1.5
# In the race no gain makes up for a broken constraint.
_FORBIDDING = 1e6


class WeightSearch:
    """Call `explore`, then `refine` if it is worth the time, then `conclude`."""

    def __init__(
        self,
        anchor: System,
        request: Request,
        measure: Measure,
        limits: Sequence[StageLimits],
        constraints: Sequence[Constraint],
        effort: Effort,
        advance: Callable[[int], None],
    ) -> None:
        """`anchor` is at the plainest weights that are stable and meet `limits`. `advance` counts steps."""
        self._request, self._measure, self._advance = request, measure, advance
        self._constraints = [
            *([ShareLimits(limits)] if any(each.binds for each in limits) else []),
            *constraints,
        ]
        self.moves, self.effort = Moves(anchor, limits), effort
        self.best, self.converged = anchor, True
        self._finalists = [anchor]
        self._broken: list[Constraint] = []
        self._experiments: list[Experiment] = []
        smooth, single = self.moves.smooth_directions(), self.moves.single_directions()
        self._directions = (smooth, single) if len(smooth) + 1 < len(single) else (single, single[:0])

    @property
    def trials(self) -> int:
        return sum(each.trials for each in self._experiments)

    def explore(self, starts: Sequence[Floats]) -> None:
        """From the best of these weights, their blends with the anchor, and some rules of thumb."""
        anchor, moves = self.best, self.moves
        rivals = [
            each for weights in starts for each in moves.between(anchor, moves.unchecked(weights), _BLENDS)
        ]
        self.best = self._ranking(length=2).best(anchor, [*rivals, *moves.rules_of_thumb()])
        self._finalists.append(self.best)
        self._advance(1)
        self._descend(self._directions[0])
        self._jump()

    def refine(self) -> None:
        before = self.best
        self._descend(self._directions[1])
        if self.best is before:
            self._advance(_MOST_JUMPS)
        else:
            self._jump()

    def conclude(self, finished: Callable[[System], System] = lambda system: system) -> System:
        """The winner of a race among the best of each phase, each as `finished` leaves it."""
        ranking = self._ranking(length=_RACE_LENGTH)
        finalists = list({identity(each): each for each in map(finished, self._finalists)}.values())
        winner = finalists[0]
        for rival in finalists[1:]:
            winner = ranking.best(winner, [rival], errors=1.0, penalty=_FORBIDDING)
        boldest = finalists[int(ranking.costs(finalists).argmin())]
        if boldest is not winner and ranking.excess(boldest, enough=0.0) > 0:
            retreats = list(map(finished, self.moves.between(winner, boldest, _RETREATS)))
            winner = ranking.best(winner, retreats, errors=1.0, penalty=_FORBIDDING)
        self._advance(1)
        self.best = winner
        return winner

    def _ranking(self, length: int = 1) -> Ranking:
        seed = seed_for(self._request, "search", len(self._experiments))
        self._experiments.append(Experiment(self.best, self._request, seed, length * self.effort.jobs))
        return Ranking(self._experiments[-1], self._measure, self._constraints, self._broken)

    def _is_spent(self) -> bool:
        return sum(each.spent for each in self._experiments) > self.effort.budget

    def _jump(self) -> None:
        left = _MOST_JUMPS
        while left and not self._is_spent() and (rivals := self.moves.jumps(self.best)):
            before, left = self.best, left - 1
            self.best = self._ranking().best(before, rivals, errors=2.0)
            self._advance(1)
            if self.best is before:
                break
        self._finalists.append(self.best)
        self._advance(left)

    def _descend(self, directions: Floats) -> None:
        """Rounds, until two in a row gain next to nothing."""
        radii, left, idle = self.moves.first_radii(directions), _MOST_ROUNDS, 0
        while len(directions) and left and idle < 2 and not self._is_spent():
            rescaling, has_gained = self._round(directions * radii[:, None])
            radii = np.minimum(radii * rescaling, _LONGEST_RADIUS)
            # A round whose radius was far too long has not looked near the centre yet.
            idle = 0 if has_gained else idle + int(idle > 0 or rescaling.min() > 0.4)
            left -= 1
            self._advance(1)
        if len(directions):
            self.converged = idle > 0
            self._finalists.append(self.best)
        self._advance(left)

    def _round(self, steps: Floats) -> tuple[Floats, bool]:
        """Moves `best`. Gives the factor for each radius, and whether the gain was worth another round."""
        ranking, centre, moves = self._ranking(), self.best, self.moves
        weights = all_weights(centre)
        polled = weights * np.exp(np.vstack([steps, -steps]))
        points = [centre, *map(moves.unchecked, polled)]
        costs = ranking.costs(points)
        if costs[0] == math.inf:
            self.best = ranking.best(centre, list(map(moves.allowed, polled)))
            return np.ones(len(steps)), self.best is not centre
        excess = ranking.excess(centre)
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
        has_gained = gain > worthwhile or excess - ranking.excess(self.best) > self._request.precision
        return model.rescaling(float(np.clip(_BEND_IN_ERRORS * noise, *_BENDS))), has_gained
