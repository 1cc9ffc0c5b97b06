"""A system's time scales: how long its queues take to settle, and which outages are slow beside that.

A `window` is a stretch of time that holds many jobs and many service times. Each cause of outages or of
slow spells is then

- fast, if it comes and goes within windows. It is played out with the jobs;
- rare, if it seldom strikes. It is left out of the baseline, and sampled as episodes;
- or slow, if neither: its outages are long, but in a large pool some are always under way.
"""

import math
from dataclasses import dataclass
from typing import Literal

import numpy as np

from solver.arrays import Flags, Floats
from solver.model.dispatch import rule_of
from solver.model.distributions import service_distribution
from solver.network.traffic import visit_rates
from solver.simulation.engine.cycle import Blocks, Cycle
from solver.simulation.engine.outages import Cause, causes_and_spells
from solver.simulation.engine.rules import balancers_of
from solver.simulation.rare_events.fluid import Fluid
from solver.simulation.rare_events.opt_in import allows_skipping
from solver.system import Node, System

# The numbers here were chosen by reasoning, and are checked together by benchmarks/rare_outage_study.py.
JOBS_A_NODE = 30
# A rule that remembers response times needs more, to renew its averages.
JOBS_A_NODE_FOR_AVERAGES = 100
# The relaxation times until the transient of a node with spare servers, or of a fast outage, has decayed.
RELAXATION_TIMES = 8
# An empty token bucket fills within this many of its rate_windows, if its traffic is below 95% of the quota.
RATE_WINDOWS_TO_FILL = 20
# Each slow outage in that warm-up costs a few windows, so it is cut short after this many.
MOST_OUTAGES_TO_FILL = 10
# An episode costs about eight windows, so it pays if outages are this many windows apart.
WINDOWS_APART = 20
# Beyond this sum of unavailabilities, outages overlap so often that an episode would seldom end.
MOST_RARE_UNAVAILABILITY = 0.5
# An episode lasts until every backlog is gone. The share of time by which others may prolong episodes.
MOST_PROLONGED = 0.02
# A backlog is counted in whole jobs, which must fit a float's digits.
MOST_JOBS_SKIPPED = 1e12


@dataclass(frozen=True)
class Scales:
    causes: list[Cause]
    cycle: Cycle
    arrival_rate: float
    """From outside, averaged over the profile."""
    work_rate: float
    """Visits to stages and failures of nodes, per unit time."""
    passage: float
    """Roughly the time that a job spends in service, over all its visits."""
    window: float
    rare: Flags
    slow: Flags
    """The rare causes too."""
    blocks: Blocks
    quota_lead: float
    """The further warm-up in which the quotas' token buckets reach their usual levels."""
    allows_skipping: bool

    @property
    def is_plain(self) -> bool:
        """Steady traffic and only fast causes: a run can then be stopped at any moment."""
        return self.cycle.is_steady and not self.slow.any()

    @property
    def window_work(self) -> float:
        return self.window * self.work_rate

    @property
    def rare_rate(self) -> float:
        """Of failures, while no rare outage is under way."""
        return sum(cause.failure_rate for cause in self.causes_in(self.rare))

    @property
    def background(self) -> list[Cause]:
        """The causes that are slow but not rare."""
        return self.causes_in(self.slow & ~self.rare)

    @property
    def lead(self) -> float:
        """The warm-up before a stretch that is measured on its own."""
        return self.window + 6 * max((cause.time_to_clear for cause in self.background), default=0.0)

    def causes_in(self, chosen: Flags) -> list[Cause]:
        return [self.causes[index] for index in np.flatnonzero(chosen)]


def scales_of(
    system: System,
    window_jobs: int,
    *,
    windows_apart: float = WINDOWS_APART,
    every_cause: Literal["fast", "rare"] | None = None,
) -> Scales:
    """A window holds at least `window_jobs`. Causes are rare if together they strike less than once
    in `windows_apart`, unless `every_cause` says what they are."""
    described, cycle = causes_and_spells(system), Cycle.of(system)
    arrival_rate = float(system.outside_rates.sum()) * cycle.mean_factor
    rates = visit_rates(system) * cycle.mean_factor
    passage, window = _settling_times(system, rates, arrival_rate, window_jobs)
    work_rate = float(rates.sum()) + sum(cause.frequency * len(cause.nodes) for cause in described)
    slow = rare = np.zeros(len(described), dtype=bool)
    blocks = cycle.whole
    longest = max([cycle.length * (not cycle.is_steady)] + [cause.time_to_clear for cause in described])
    may_skip = allows_skipping(system)
    if (may_skip or every_cause) and longest * work_rate < MOST_JOBS_SKIPPED:
        frequencies = np.array([cause.frequency for cause in described])
        lengths = np.array([cause.time_to_clear for cause in described])
        apart = windows_apart * window * (1 if frequencies.sum() * windows_apart * window <= 1 else 10)
        slow = _cumulative(frequencies, frequencies) * apart <= 1
        # Outages of a few windows are not worth skipping, unless time is to be skipped anyway.
        if slow.any() or longest > windows_apart * window:
            slow |= lengths > window
        if every_cause:
            slow = rare = np.full(len(described), every_cause == "rare")
        if slow.any() or not cycle.is_steady:
            window = max(window, RELAXATION_TIMES * min(float(lengths[~slow].max(initial=0.0)), window))
            blocks = _cheapest_blocks(cycle, window, lengths[slow].mean() if slow.any() else cycle.length)
        if slow.any() and not every_cause:
            rare = _rare(described, slow, _longest_backlog(Fluid.of(system), blocks, window))
    quota_lead = RATE_WINDOWS_TO_FILL * max(node.rate_window or 0.0 for node in system.nodes)
    if len(blocks.factors) > 1:  # From any start, a bucket's level repeats after one cycle, or rises.
        quota_lead = min(quota_lead, 2 * cycle.length)
    if frequency := sum(described[index].frequency for index in np.flatnonzero(slow & ~rare)):
        quota_lead = min(quota_lead, MOST_OUTAGES_TO_FILL / frequency)
    return Scales(
        described, cycle, arrival_rate, work_rate, passage, window, rare, slow, blocks, quota_lead, may_skip
    )


def _settling_times(system: System, rates: Floats, outside: float, window_jobs: int) -> tuple[float, float]:
    passage, jobs = 0.0, window_jobs
    for stage, rate in zip(system.stages, rates, strict=True):
        relaxations = [_relaxation_time(node) for node in stage.nodes]
        typical = np.average(relaxations, weights=[node.speed for node in stage.nodes])
        passage += rate / outside * max(typical, max(relaxations) / 2)
        for_a_node = JOBS_A_NODE_FOR_AVERAGES if rule_of(stage).remembers_times else JOBS_A_NODE
        jobs = max(jobs, len(stage.nodes) * max(for_a_node, 2 * balancers_of(stage)))
    return float(passage), float(max(jobs / outside, RELAXATION_TIMES * passage))


def _relaxation_time(node: Node) -> float:
    """What is left of a service at a random moment. The caps keep extreme nodes from ruling the cost."""
    slowest = max(node.degraded.speed, 0.1) if node.degraded else 1.0
    return min((1 + service_distribution(node).cv ** 2) / 2, 5) / node.service_rate / slowest


def _cumulative(values: Floats, frequencies: Floats) -> Floats:
    """For each cause, the sum over those that are no more frequent."""
    order = np.argsort(frequencies)
    return values[order].cumsum()[np.searchsorted(frequencies[order], frequencies, side="right") - 1]


def _cheapest_blocks(cycle: Cycle, window: float, horizon: float) -> Blocks:
    """Each block met within `horizon` costs steps of a window, or of four times its burst."""
    best, least = cycle.whole, math.inf
    burst = float(best.bursts[0])
    while True:
        blocks = cycle.blocks(burst)
        steps = np.maximum(window, 4 * blocks.bursts / cycle.mean_factor)
        cost = float(steps.mean() + (len(steps) > 1) * steps.sum() * horizon / cycle.length)
        if cost < least:
            best, least = blocks, cost
        if steps.max() <= window:
            return best
        burst = float(blocks.bursts.max()) / 4


def backlogs_by_block(blocks: Blocks, highest_factor: float) -> Floats:
    """At each edge, in the long run, over the arrival rate: Lindley's recursion around two cycles."""
    gains = (blocks.factors - highest_factor) * np.diff(blocks.times)
    climb = np.append(0.0, np.tile(gains, 2).cumsum())
    return (climb - np.minimum.accumulate(climb))[len(gains) :]


def _longest_backlog(fluid: Fluid, blocks: Blocks, window: float) -> float:
    """How long a backlog can last with all nodes up."""
    loads = (fluid.usual / fluid.speeds)[fluid.rooms > fluid.speeds * window / 4]
    if loads.max(initial=0.0) * blocks.factors.max() < 1:
        return 0.0
    backlogs = backlogs_by_block(blocks, 1 / loads.max())
    calm = np.flatnonzero(backlogs[:-1] <= 0)
    if not len(calm) or loads.max() * (blocks.factors @ np.diff(blocks.times)) >= blocks.times[-1]:
        return math.inf
    spells = np.diff(blocks.times[calm], append=blocks.times[calm[0]] + blocks.times[-1])
    return float(spells[backlogs[calm + 1] > 0].max(initial=0.0))


def _rare(described: list[Cause], slow: Flags, longest_backlog: float) -> Flags:
    frequencies = np.array([cause.frequency for cause in described])
    if sum(described[index].unavailability for index in np.flatnonzero(slow)) > MOST_RARE_UNAVAILABILITY:
        longest_backlog += 4 * max(described[index].time_to_clear for index in np.flatnonzero(slow))
    if math.isinf(longest_backlog):
        return np.zeros_like(slow)
    return slow & (_cumulative(frequencies * slow, frequencies) * longest_backlog <= MOST_PROLONGED)
