"""Episodes: each runs from a rare failure, through any others that overlap it, to the last repair.

With Y an episode's total of anything, L its length, b the baseline's total per unit time and r the rate of
rare failures, the long-run total per unit time is (b / r + E Y) / (1 / r + E L), by the renewal-reward
theorem. The means are found in two phases. Many episodes are drawn with longer repairs and more overlaps than
is natural, each with its likelihood ratio (forcing and failure biasing: Lewis and Böhm, 1984). The fluid
model scores them all, and a few are then selected by their scores to be simulated.
"""

from dataclasses import dataclass

import numpy as np

from solver.arrays import Floats, Indices
from solver.model.distributions import with_cv
from solver.simulation.rare_events.fluid import Fluid
from solver.simulation.rare_events.scales import Scales
from solver.simulation.rare_events.selection import select

# Until the first repair, another failure is at least this likely, up to this many times.
FORCED_CHANCE, MOST_FORCED = 0.5, 6
# With the unavailability that rare causes may have, more are under way at once with a chance below 1e-8.
MOST_AT_ONCE = 9
# The share of repairs that are not lengthened. It bounds that part of the likelihood ratio.
NATURAL_SHARE = 0.3
# Scoring this many episodes takes about a tenth as long as simulating one.
DRAWN_FOR_EACH = 400
MOST_NODES_SCORED = 400_000
# Backlogs that add less than this share to the mean are not sought out.
NEGLIGIBLE = 1e-4


@dataclass(frozen=True)
class Episode:
    start: float
    """Its moment in the load profile's cycle."""
    switches: tuple[tuple[float, int], ...]
    """The time since `start` of each failure and repair, and its cause."""
    weight: float
    """The weights of a sample sum to 1 on average."""


@dataclass(frozen=True)
class _Drawn:
    starts: Floats
    likelihoods: Floats
    lengths: Floats
    areas: Floats
    """For each stress and episode, the integral of the fluid backlog."""
    lost: Floats
    rows: Indices
    """Of each switch: its episode. Beside it stand its time and its cause."""
    times: Floats
    causes: Indices


class EpisodeSampler:
    """Samples one system's episodes. `stresses` are the factors on its traffic at which they are scored."""

    def __init__(self, scales: Scales, fluid: Fluid, stresses: tuple[float, ...] = (1.0,)) -> None:
        self._scales, self._fluid, self._stresses = scales, fluid, stresses
        self._positions = np.flatnonzero(scales.rare)
        rare = scales.causes_in(scales.rare)
        self._natural = np.array([cause.failure_rate for cause in rare]) / scales.rare_rate
        self._means = np.array([1 / cause.repair_rate for cause in rare])
        self._cvs = np.array([cause.repair_cv for cause in rare])
        self._covers = np.zeros((len(rare), len(fluid.speeds)), np.int8)
        self._slows = np.zeros(self._covers.shape)
        for covers, slows, cause in zip(self._covers, self._slows, rare, strict=True):
            covers[list(cause.nodes)] = not cause.speed
            slows[list(cause.nodes)] = 1 - cause.speed if cause.speed else 0.0
        self._keys = np.random.default_rng(0).integers(2**58, size=len(rare))
        down = self._natural * self._means
        self._preferred = (self._natural + down / down.sum() + 1 / len(rare)) / 3
        self._prefer_the_harmful()

    def sample(self, count: int, random: np.random.Generator) -> list[Episode]:
        """An even number of episodes, with similar ones next to each other."""
        drawn = self._draw(self._affordable(count), random)
        ratios = drawn.likelihoods / len(drawn.likelihoods)
        measures = [ratios * each for each in (self._harm(drawn), drawn.lost, drawn.lengths, 1.0)]
        chosen, counts = select(measures, count, random, ties=drawn.causes[: len(ratios)])
        order = np.argsort(drawn.rows, kind="stable")
        firsts, ends = np.searchsorted(drawn.rows[order], [chosen, chosen + 1])
        episodes = []
        for row, weight, first, end in zip(chosen, ratios[chosen] * counts, firsts, ends, strict=True):
            own = order[first:end]
            switches = zip(
                drawn.times[own].tolist(), self._positions[drawn.causes[own]].tolist(), strict=True
            )
            episodes.append(Episode(float(drawn.starts[row]), tuple(switches), float(weight)))
        return episodes

    def _affordable(self, count: int) -> int:
        return max(min(DRAWN_FOR_EACH * count, MOST_NODES_SCORED // self._covers.shape[1]), 10 * count)

    def _harm(self, drawn: _Drawn) -> Floats:
        """Each episode's backlog over the mean episode's, summed over the stresses."""
        scales = self._scales
        means = drawn.areas @ drawn.likelihoods / len(drawn.likelihoods)
        matters = scales.rare_rate * means > NEGLIGIBLE * scales.arrival_rate * scales.passage
        return (drawn.areas[matters] / means[matters, None]).sum(axis=0)

    def _prefer_the_harmful(self) -> None:
        """One step of the cross-entropy method (Rubinstein, 1997): a harmful pair is then drawn often."""
        drawn = self._draw(self._affordable(40), np.random.default_rng(0))
        blames = [
            np.bincount(drawn.causes, (drawn.likelihoods * measure)[drawn.rows], len(self._natural))
            for measure in (self._harm(drawn), drawn.lost)
            if measure.any()
        ]
        self._preferred = np.mean([self._preferred, *(blame / blame.sum() for blame in blames)], axis=0)

    def _draw(self, count: int, random: np.random.Generator) -> _Drawn:
        """All the episodes go forward together, one event at a time."""
        starts = random.random(count) * self._scales.cycle.length
        likelihoods, now = np.ones(count), np.zeros(count)
        ends, active = np.full((count, MOST_AT_ONCE), np.inf), np.full((count, MOST_AT_ONCE), -1)
        forcings = np.full(count, MOST_FORCED)
        score = _Score(self._scales, self._fluid, self._stresses, count)
        switches: list[tuple[Indices, Floats, Indices]] = []
        going = failing = np.arange(count)
        while len(going):
            cause = np.searchsorted(self._preferred.cumsum()[:-1], random.random(len(failing)))
            likelihoods[failing] *= self._natural[cause] / self._preferred[cause]
            # A cause that is already active cannot strike, so that draw is no event.
            strikes = (active[failing] != cause[:, None]).all(axis=1) & (active[failing] < 0).any(axis=1)
            failing, cause = failing[strikes], cause[strikes]
            lengths, ratios = self._repairs(cause, random)
            place = active[failing].argmin(axis=1)
            active[failing, place], ends[failing, place] = cause, now[failing] + lengths
            likelihoods[failing] *= ratios
            switches.append((failing, now[failing], cause))
            score.switch(failing, self._covers[cause], self._slows[cause], self._keys[cause])

            place = ends[going].argmin(axis=1)
            wait = ends[going, place] - now[going]
            natural = -np.expm1(-self._scales.rare_rate * wait)
            chance = np.maximum(natural, FORCED_CHANCE * (forcings[going] > 0))
            fails = random.random(len(going)) < chance
            likelihoods[going] *= np.where(fails, natural, 1 - natural) / np.where(fails, chance, 1 - chance)
            sooner = -np.log1p(-random.random(len(going)) * natural) / self._scales.rare_rate
            wait = np.where(fails, sooner, wait)
            score.advance(going, starts[going] + now[going], wait)
            now[going] += wait
            forcings[going] = (forcings[going] - 1) * fails

            failing, repaired, place = going[fails], going[~fails], place[~fails]
            cause = active[repaired, place]
            active[repaired, place], ends[repaired, place] = -1, np.inf
            switches.append((repaired, now[repaired], cause))
            score.switch(repaired, -self._covers[cause], -self._slows[cause], -self._keys[cause])
            going = going[active[going].max(axis=1) >= 0]
        rows, times, causes = map(np.concatenate, zip(*switches, strict=True))
        return _Drawn(starts, likelihoods, now, score.final_areas(), score.lost, rows, times, causes)

    def _repairs(self, cause: Indices, random: np.random.Generator) -> tuple[Floats, Floats]:
        """Lengths, and their likelihood ratios. A backlog's harm grows as the square of the length, which
        for an exponential repair is greatest at three times the mean, and further out for a variable one."""
        cvs = self._cvs[cause]
        stretch = 1 + 2 * np.minimum(cvs, 1) + 2 * np.log(np.maximum(cvs, 1))
        is_natural = random.random(len(cause)) < NATURAL_SHARE
        hazards = np.minimum(random.standard_exponential(len(cause)) * np.where(is_natural, 1, stretch), 60)
        ratios = 1 / (NATURAL_SHARE + (1 - NATURAL_SHARE) * np.exp(hazards - hazards / stretch) / stretch)
        lengths = self._means[cause]
        for cv in np.unique(cvs).tolist():
            lengths[cvs == cv] *= with_cv(cv).at_hazard(hazards[cvs == cv])
        return lengths, ratios


class _Score:
    """The fluid model, run through many episodes at once."""

    def __init__(self, scales: Scales, fluid: Fluid, stresses: tuple[float, ...], count: int) -> None:
        self._cycle, self._fluid, self._stresses = scales.cycle, fluid, stresses
        self._outages = np.zeros((count, len(fluid.speeds)), np.int8)
        self._speed_shares = np.ones(self._outages.shape)
        self._keys = np.zeros(count, np.int64)
        self._backlogs = np.zeros((len(stresses), *self._outages.shape))
        self._areas = np.zeros((len(stresses), count))
        self.lost = np.zeros(count)

    def switch(self, rows: Indices, covers: np.ndarray, slows: Floats, keys: np.ndarray) -> None:
        self._speed_shares[rows] -= slows
        self._outages[rows] += covers
        self._keys[rows] += keys

    def advance(self, rows: Indices, starts: Floats, times: Floats) -> None:
        _, first, again = np.unique(self._keys[rows], return_index=True, return_inverse=True)
        up, speed_shares = self._outages[rows[first]] == 0, self._speed_shares[rows[first]]
        inflows, refused = (each[again] for each in self._fluid.inflows(up, speed_shares))
        speeds = (up * speed_shares * self._fluid.speeds)[again]
        parts = 1 if self._cycle.is_steady else 3
        for part in range(parts):
            factors = np.full(len(rows), self._cycle.mean_factor)
            if parts > 1:
                factors = self._cycle.mean_between(*(starts + times * (part + end) / parts for end in (0, 1)))
            self.lost[rows] += refused * factors * times / parts
            for index, stress in enumerate(self._stresses):
                sent = stress * factors[:, None] * inflows
                growth = sent - speeds
                after, area, lost = self._fluid.advance(self._backlogs[index, rows], growth, times / parts)
                self._backlogs[index, rows] = after
                self._areas[index, rows] += area + self._fluid.area_by_chance(sent, speeds, times / parts)
                self.lost[rows] += lost * (index == 0)

    def final_areas(self) -> Floats:
        factors = np.multiply(self._stresses, self._cycle.mean_factor)
        return self._areas + np.array([*map(self._fluid.area_to_drain, self._backlogs, factors)])
