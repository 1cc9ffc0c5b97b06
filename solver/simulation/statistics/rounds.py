"""Rounds of replications, and the planning of each from the one before."""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from solver.progress import Mapper, OnProgress, Progress
from solver.simulation.rare_events.replication import replicate
from solver.simulation.rare_events.runner import RunSettings
from solver.simulation.rare_events.scales import scales_of
from solver.simulation.rare_events.scenarios import FEWEST_EPISODES, Scripter
from solver.simulation.statistics.sample import ReplicationSample
from solver.simulation.statistics.stopping_rules import Requirement
from solver.system import System

# Student's factor is within 6% of the normal one from here on.
REPLICATIONS, FEWEST_ADDED = 24, 8
# A sample that needs less than this factor is added to. Otherwise longer replications replace it.
WORTH_REPLACING = 4
# Replications that were too short say little of what is needed, so the next are at most this much longer.
LONGEST_STRIDE = 12
# A short sample's variance may be several times out, so precision alone asks for at most this factor.
LONGEST_FOR_PRECISION = 32
# A stratified sample's variance falls faster than its size grows: about as this power of it.
STRATIFIED_POWER = 1.4
# In jobs, for each replication.
PILOT_LENGTH = 10_000
# In this many jobs a pool at 90% load shows that it has settled, and Python's part of a step is small.
WINDOW_JOBS = 5_000
# See `SkipLimits.most_windows`.
MOST_WINDOWS = 64


@dataclass(frozen=True)
class Design:
    """Of one replication."""

    baseline_work: float
    episodes: int
    most_windows: float
    cost: int
    """The work that it is expected to take."""


def pilot(system: System, max_jobs: int) -> tuple[Scripter, Design]:
    """The first round's design. If the budget has no room to sample rare outages, they are left to chance."""
    for every_cause in (None, "fast"):
        scripter = Scripter(system, scales_of(system, WINDOW_JOBS, every_cause=every_cause))
        episodes = scripter.episodes_for(0)
        length = max(PILOT_LENGTH, episodes * scripter.episode_work / 4)
        work = scripter.baseline_work(min(length, max_jobs // (8 * REPLICATIONS)))
        cost = round(work + episodes * scripter.episode_work)
        if not episodes or 2 * REPLICATIONS * cost <= max_jobs:
            break
    return scripter, Design(work, episodes, MOST_WINDOWS, cost)


class Rounds:
    """Runs replications, each on a seed of its own, and keeps account of the budget."""

    def __init__(
        self,
        settings: RunSettings,
        scripter: Scripter,
        seed: int,
        mapper: Mapper,
        progress: OnProgress,
        expected: int,
    ) -> None:
        """`expected` is the work of all the rounds, as judged beforehand."""
        self._settings, self._scripter, self._seeds = settings, scripter, np.random.SeedSequence(seed)
        self._mapper, self._progress, self._expected = mapper, progress, expected
        self.left, self.planned, self.jobs = settings.most_work, 0, 0

    def run(self, sample: ReplicationSample, design: Design, count: int) -> None:
        """Adds `count` replications to the sample."""
        total = self.planned + count * design.cost
        if not self.planned:  # After the pilot, each round is planned to be the last.
            total = max(total, self._expected)

        def report(work: int) -> None:
            self._report(self.planned + min(work, design.cost), total)

        report(0)
        scripts = [
            self._scripter.scripts(1, design.baseline_work, design.episodes, np.random.default_rng(seed))[0]
            for seed in self._seeds.spawn(count)
        ]
        # A plain run can stop at its share of the budget. Any other must end, and they differ in length.
        settings = replace(
            self._settings,
            skip_limits=replace(self._settings.skip_limits, most_windows=design.most_windows),
            most_work=self.left // count * (1 if self._settings.scales.is_plain else 4),
        )
        # Only a replication in this process can report from inside.
        task = partial(replicate, settings, on_work=report if self._mapper is map else None)
        for replication in self._mapper(task, scripts):
            # A run in which no job happened to come must use up the budget too.
            replication.baseline.work = max(
                replication.baseline.work,
                int(0.95 * design.baseline_work * self._settings.scales.is_plain),
                1,
            )
            sample.add(replication)
            self.planned += design.cost
            self.left -= sample.rows[-1].work
            self.jobs += sample.rows[-1].entered
            report(0)

    def finish(self) -> None:
        self._report(self.planned, self.planned)

    def _report(self, done: int, total: int) -> None:
        budget = self._settings.most_work
        self._progress(Progress("Simulating", min(done, budget), min(total, budget)))

    def plan(
        self,
        sample: ReplicationSample,
        design: Design,
        needs: Sequence[Requirement],
        precision: Requirement,
        is_pilot: bool,
    ) -> tuple[Design, int]:
        """The next design, and how many replications of it: 0 to stop. A new design starts a new sample."""
        every = [*needs, precision]
        unmet = [
            need for need in every if need.warning and max(need.work, need.length, need.most_windows) > 1
        ]
        if self.left <= 0 or sample.each("cut_short").any() or not (unmet or is_pilot):
            return design, 0
        count, left = len(sample.rows), self.left * (1 if self._settings.scales.is_plain else 0.8)
        more_work, most_windows = max(need.work for need in every), max(need.most_windows for need in every)
        too_short = any(need.length > 1 for need in unmet)
        if is_pilot or too_short or more_work >= WORTH_REPLACING or most_windows > 1:
            costs = np.array([part.each("work").mean() for part in (sample.baseline, sample.episodes)])
            factors = _best_factors(
                sample, costs, min(precision.work, LONGEST_FOR_PRECISION) * count / REPLICATIONS
            )
            asked = max(max(need.work * count / REPLICATIONS, need.length) for need in needs)
            factors = np.maximum(factors, [max(asked, 2), 1])
            if too_short:
                factors[0] = min(factors[0], LONGEST_STRIDE * count / REPLICATIONS)
            # Once every piece of a profile is played, the noise of choosing among them is gone.
            enough = self._scripter.work_for_every_piece(design.baseline_work) / design.baseline_work
            factors[0] = min(factors[0], max(enough, 2))
            # Only some of the stretches use all their windows.
            costs *= math.sqrt(most_windows)
            work = REPLICATIONS * float(factors @ costs)
            # If this round were too short as well, there would be no room for one twice as long.
            if work > (left / 3 if too_short and not design.episodes else left):
                factors *= left / work
            episodes = FEWEST_EPISODES * max(int(design.episodes * factors[1] / FEWEST_EPISODES + 0.5), 1)
            factors[1] = episodes / design.episodes if design.episodes else 0.0
            cost = int(factors @ costs)
            if (
                (1 if too_short and design.episodes else 2 if too_short else 1.4) * sample.work
                <= REPLICATIONS * cost
                <= self.left
            ):
                baseline_work = design.baseline_work * float(factors[0])
                return Design(
                    baseline_work, episodes * bool(design.episodes), design.most_windows * most_windows, cost
                ), REPLICATIONS
        wanted = max(math.ceil(count * (min(more_work, 1e9) - 1)), FEWEST_ADDED)
        return design, min(wanted, int(left * count / sample.work)) if more_work > 1 else 0


def _best_factors(sample: ReplicationSample, costs: np.ndarray, shortfall: float) -> np.ndarray:
    """On the baseline and the episodes, to cut the variance by `shortfall` at least cost (Neyman, 1934)."""
    if not (costs[1] and sample.has_answer):
        return np.array([shortfall, 0.0])
    mean = sample.response_time().value
    parts = (sample.baseline, sample.episodes)
    spreads = np.array(
        [(part.of_run("response_time") - mean * part.of_run("completed")).std() for part in parts]
    )
    spreads /= max(float(np.hypot(*spreads)), 1e-300)
    factors = shortfall * spreads / np.sqrt(costs) * (spreads @ np.sqrt(costs))
    return factors ** np.array([1, 1 / STRATIFIED_POWER])
