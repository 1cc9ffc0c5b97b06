"""What one replication plays: a baseline without the rare outages, and episodes of them.

The baseline is one long run. If a load profile's cycle is too long for that, it is a sample of pieces of the
cycle, each beginning at a moment with no backlog.
"""

import math
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from solver.arrays import Floats
from solver.simulation.rare_events.episodes import Episode, EpisodeSampler
from solver.simulation.rare_events.fluid import Fluid
from solver.simulation.rare_events.scales import Scales, backlogs_by_block
from solver.simulation.rare_events.selection import select
from solver.system import System

WARM_UP_SHARE = 0.2
# In windows: a warm-up, then steps to settle and to measure after each switch.
PIECE_COST, EPISODE_COST = 4, 8
FEWEST_PIECES, MOST_PIECES, FEWEST_EPISODES = 2, 64, 4
# A cycle of so few pieces is never sampled: a sample would cost nearly as much, and be far noisier.
ALWAYS_PLAYED = 4
# A search's other weights may load a node this much more than those that it planned for.
SEARCH_STRESS = 1.5


@dataclass(frozen=True, kw_only=True)
class RunScenario:
    """One run from empty queues. Its times are those of the load profile's clock."""

    seed: int
    start: float
    measured_from: float
    until: float = math.inf
    """If infinite, the run ends once its `switches` are over and every backlog has cleared."""
    weight: float = 1.0
    switches: tuple[tuple[float, int], ...] = ()
    """The time and the cause of each failure and repair that is laid down beforehand."""
    is_alone: bool = False
    """Nothing else fails, and only the jobs that arrive between the first and last switch are counted."""
    skips: bool = True
    measuring: float = 1.0
    """The windows to simulate of each settled stretch."""


@dataclass(frozen=True)
class Script:
    """The scenarios of one replication."""

    baseline: tuple[RunScenario, ...]
    episodes: tuple[RunScenario, ...] = ()


class Scripter:
    """Writes a system's scripts. For a `search` they suit other weights and higher loads as well."""

    def __init__(self, system: System, scales: Scales, *, search: bool = False) -> None:
        self.scales, self._system, self._search = scales, system, search

    def episodes_for(self, work: float) -> int:
        """How many episodes cost about this much."""
        count = round(work / self.episode_work / FEWEST_EPISODES)
        return FEWEST_EPISODES * max(count, 1) if self.scales.rare.any() else 0

    @property
    def episode_work(self) -> float:
        scales = self.scales
        length = np.mean([cause.time_to_clear for cause in scales.causes_in(scales.rare)] or [0.0])
        return (
            EPISODE_COST * scales.window_work
            + float(length + scales.lead + scales.quota_lead) * self._skipping_work_rate
        )

    def scripts(self, count: int, work: float, episodes: int, random: np.random.Generator) -> list[Script]:
        """Scripts with `work` in each baseline. They share out one stratified sample."""
        baselines, time = self._baselines(count, work, random)
        sample = self._sampler.sample(count * episodes, random) if episodes else []
        scale = count * self.scales.rare_rate * time
        played = [self.episode(replace(each, weight=each.weight * scale), random) for each in sample]
        return [Script(baseline, tuple(played[index::count])) for index, baseline in enumerate(baselines)]

    def episode(self, episode: Episode, random: np.random.Generator) -> RunScenario:
        """With its warm-up."""
        return RunScenario(
            seed=_seed(random),
            start=self._calm_before(episode.start - self.scales.lead - self.scales.quota_lead),
            measured_from=episode.start,
            weight=episode.weight,
            switches=tuple((episode.start + time, cause) for time, cause in episode.switches),
        )

    def is_continuous(self, work: float) -> bool:
        """Whether a baseline of this much work is one run."""
        scales = self.scales
        enough = max(work * (1 - WARM_UP_SHARE), 2 * PIECE_COST * scales.window_work)
        if scales.cycle.is_steady or not scales.allows_skipping:
            return True
        return scales.cycle.length * self._baseline_work_rate <= enough

    def baseline_work(self, work: float) -> float:
        """What a baseline costs if this much is asked of it."""
        if self.is_continuous(work):
            return sum(self._run_times(work)) * self._baseline_work_rate
        pieces = self._piece_count
        return max(work, (pieces if pieces <= ALWAYS_PLAYED else FEWEST_PIECES) * self._piece_work)

    def work_for_every_piece(self, work: float) -> float:
        """If a baseline of `work` is a sample of few enough pieces, what they all cost; else infinite."""
        if self.is_continuous(work) or self._piece_count > MOST_PIECES or self._plays_every_piece(work):
            return math.inf
        return self._piece_count * self._piece_work

    def _plays_every_piece(self, work: float) -> bool:
        affordable = np.clip(round(work / self._piece_work), ALWAYS_PLAYED, MOST_PIECES)
        return bool(self._piece_count <= affordable)

    @property
    def _piece_count(self) -> int:
        return len(self._pieces[0]) - 1

    @cached_property
    def _sampler(self) -> EpisodeSampler:
        return EpisodeSampler(self.scales, self._fluid, tuple(dict.fromkeys((1.0, self._stress))))

    @cached_property
    def _fluid(self) -> Fluid:
        return Fluid.of(self._system)

    @cached_property
    def _stress(self) -> float:
        if not self._search:
            return 1.0
        return float(
            np.clip(0.95 / self._fluid.highest_load / self.scales.cycle.mean_factor, 1, SEARCH_STRESS)
        )

    @cached_property
    def _skipping_work_rate(self) -> float:
        """The work per unit of real time, where time is skipped between the blocks and slow switches."""
        scales, blocks = self.scales, self.scales.blocks
        steps = np.maximum(scales.window, 4 * blocks.bursts / scales.cycle.mean_factor)
        share = (len(steps) > 1) * np.minimum(2 * steps, np.diff(blocks.times)).sum() / scales.cycle.length
        share += 4 * steps.mean() * sum(cause.frequency for cause in scales.background)
        return scales.work_rate * min(float(share), 1.0)

    @property
    def _baseline_work_rate(self) -> float:
        return self._skipping_work_rate if self.scales.background else self.scales.work_rate

    def _run_times(self, work: float) -> tuple[float, float]:
        """The warm-up and the measured time of a baseline that is one run."""
        scales, time = self.scales, work / self._baseline_work_rate
        warm_up, measured = WARM_UP_SHARE * time, (1 - WARM_UP_SHARE) * time
        if self._search:  # Nothing checks a trial's warm-up afterwards.
            warm_up, measured = max(warm_up, scales.lead), max(measured, scales.lead)
        if not scales.cycle.is_steady:
            warm_up = max(warm_up, min(scales.quota_lead, scales.cycle.length))
            measured = scales.cycle.length * max(math.floor(measured / scales.cycle.length), 1)
        return warm_up, measured

    def _baselines(
        self, count: int, work: float, random: np.random.Generator
    ) -> tuple[list[tuple[RunScenario, ...]], float]:
        """Also the time that each stands for."""
        scales = self.scales
        if self.is_continuous(work):
            start, (warm_up, measured) = scales.cycle.calmest, self._run_times(work)
            run = RunScenario(
                seed=0,
                start=start,
                measured_from=start + warm_up,
                until=start + warm_up + measured,
                skips=bool(scales.background),
            )
            return [(replace(run, seed=_seed(random)),) for _ in range(count)], measured
        edges, measures = self._pieces
        affordable = work / self._piece_work
        if self._plays_every_piece(work):
            chosen = np.arange(self._piece_count).repeat(count)
            weights, efforts = np.ones(len(chosen)), affordable * measures[0][chosen] / measures[0].sum()
        else:
            each = FEWEST_PIECES * int(np.clip(affordable, FEWEST_PIECES, MOST_PIECES) / FEWEST_PIECES)
            chosen, counts = select(measures, count * each, random, ties=measures[1] / np.diff(edges))
            weights, efforts = count * counts, np.full(len(chosen), affordable / each)
        pieces = [
            RunScenario(
                seed=_seed(random),
                start=edges[index] - scales.window - scales.lead - scales.quota_lead,
                measured_from=edges[index],
                until=edges[index + 1],
                weight=weight,
                measuring=max(1.0, 1 + PIECE_COST * (effort - 1)),
            )
            for index, weight, effort in zip(chosen.tolist(), weights.tolist(), efforts.tolist(), strict=True)
        ]
        return [tuple(pieces[index::count]) for index in range(count)], scales.cycle.length

    @cached_property
    def _backlogs(self) -> Floats:
        """At the blocks' edges, with a margin for the fluid model's roughness."""
        highest = 0.98 / self._fluid.highest_load
        return backlogs_by_block(self.scales.blocks, max(highest, 1.001 * self.scales.cycle.mean_factor))

    def _calm_before(self, moment: float) -> float:
        """The latest moment with no backlog from the profile."""
        times, backlogs = self.scales.blocks.times, self._backlogs
        cycles, within = divmod(moment, times[-1])
        block = min(int(np.searchsorted(times, within, side="right")), len(times) - 1) - 1
        if not backlogs[block : block + 2].any():
            return moment
        calm = times[np.flatnonzero(backlogs[:-1] <= backlogs[:-1].min())]
        before = calm[calm <= within]
        latest = cycles * times[-1] + (before[-1] if len(before) else calm[-1] - times[-1])
        return float(latest) - self.scales.window

    @cached_property
    def _pieces(self) -> tuple[Floats, list[Floats]]:
        """Their edges, and their parts in the time that jobs wait, in the jobs, and in the time."""
        scales, blocks, backlogs = self.scales, self.scales.blocks, self._backlogs
        calm = np.flatnonzero(backlogs[:-1] <= backlogs[:-1].min())
        _, first = np.unique(blocks.times[calm] // (PIECE_COST * scales.lead), return_index=True)
        firsts, lengths = calm[first], np.diff(blocks.times)
        jobs = blocks.factors * lengths
        highest = 1 / self._fluid.highest_load
        true_backlogs = backlogs_by_block(
            blocks, max(highest / self._stress, 1.001 * scales.cycle.mean_factor)
        )
        longest = self._fluid.rooms.max() / self._fluid.speeds.max()
        waits = np.minimum((true_backlogs[:-1] + true_backlogs[1:]) / 2 / highest, longest)
        waits += scales.passage * (1 + blocks.factors / highest)
        measures = [
            np.add.reduceat(np.roll(each, -firsts[0]), firsts - firsts[0])
            for each in (jobs * waits, jobs, lengths)
        ]
        return np.append(blocks.times[firsts], blocks.times[firsts[0]] + scales.cycle.length), measures

    @cached_property
    def _piece_work(self) -> float:
        edges, (waits, *_) = self._pieces
        time = float(np.diff(edges) @ waits / waits.sum()) + self.scales.lead + self.scales.quota_lead
        shortest = max(self.scales.window, 4 * float(self.scales.blocks.bursts.mean()))
        return PIECE_COST * shortest * self.scales.work_rate + time * self._skipping_work_rate


def _seed(random: np.random.Generator) -> int:
    return int(random.integers(2**63))
