"""Plays scenarios on the compiled loop, a step at a time."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from solver.arrays import Flags
from solver.simulation.engine.compiled import layout
from solver.simulation.engine.event_loop import EventLoop, Stop
from solver.simulation.engine.model import SystemArrays
from solver.simulation.engine.totals import Totals, column, tallies
from solver.simulation.rare_events.pacing import Pacer, SkipLimits
from solver.simulation.rare_events.scales import Scales
from solver.simulation.rare_events.scenarios import RunScenario
from solver.simulation.rare_events.timeline import ArrivalSchedule, OutageSchedule

# What a step costs in Python, in jobs. It keeps a run of many empty steps within its budget.
WORK_PER_STEP = 200
# A backlog that has not shrunk after this many times the episode's own length is taken never to clear.
LENGTHS_TO_CLEAR = 20
# In standard deviations of the number of arrivals. A backlog that gains less is not shown to be growing.
SIGNIFICANT_GAIN = 5
_JOB_TIME, _COMPLETED = column(layout.NODE_TALLY, "job_time"), column(layout.RUN_TALLY, "completed")
_ENTERED = column(layout.RUN_TALLY, "entered")


@dataclass(frozen=True)
class RunSettings:
    """All that a replication needs beside its script."""

    model: SystemArrays
    scales: Scales
    arrival_rate: float
    """From outside, at a factor of 1."""
    skip_limits: SkipLimits
    most_work: int
    """For one replication."""
    most_jobs_present: int
    allows_skipping: bool = False
    """If not, a scenario that asks for skipping has every job played all the same."""


class ScenarioRunner:
    """The state of one replication. Its scenarios share the histograms and the budget."""

    def __init__(self, settings: RunSettings, on_work: Callable[[int], None] | None = None) -> None:
        self._settings, self._scales, self._on_work = settings, settings.scales, on_work
        periods = settings.scales.cycle.periods(settings.arrival_rate)
        self._loop = EventLoop(settings.model, periods, settings.most_jobs_present)
        self._run, self._tallies = self.state.run[0], tallies(self.state)
        self._work = 0

    @property
    def state(self) -> layout.LoopState:
        return self._loop.state

    @cached_property
    def _pacer(self) -> Pacer:
        return Pacer(self._settings.model, self.state, self._scales, self._settings.skip_limits)

    def play(self, scenario: RunScenario, totals: Totals) -> None:
        """Adds what it measures to `totals`."""
        self._loop.reset()
        self._scenario, self._totals, self._now = scenario, totals, scenario.start
        self._outages = outages = OutageSchedule(self.state, self._scales, scenario)
        blocks = self._scales.blocks if scenario.skips else self._scales.cycle.whole
        self._traffic = traffic = ArrivalSchedule(self.state, self._scales, blocks, scenario)
        if scenario.skips:
            self._pacer.begin_run(scenario.measuring)
        self._middle = self._middle_of(scenario)
        marks = [scenario.measured_from, self._middle, scenario.until]
        self._is_going, self._steps, self._deadline = True, 0, math.inf
        failures = None
        while self._is_going and self._now < scenario.until:
            if failures is None and self._now >= scenario.measured_from:
                failures = self.state.causes["failures"].copy()
            outages.carry_out(self._now)
            traffic.carry_out(self._now)
            self._run["wants_jobs"] = not scenario.is_alone or outages.is_any_under_way
            end = min(outages.next_time, traffic.next_time, *(mark for mark in marks if mark > self._now))
            if scenario.skips:
                self._play_stretch(end)
            else:
                self._step(1, end - self._now, end)
        if failures is not None:
            totals.failures += self.state.causes["failures"] - failures
        work = int(self._run["work"]) + WORK_PER_STEP * self._steps
        self._work, totals.work = self._work + work, totals.work + work
        totals.warm_up += scenario.measured_from - scenario.start
        totals.clock = max(totals.clock, float(self._run["now"]))

    def _middle_of(self, scenario: RunScenario) -> float:
        """Where a long run's halves meet, if they hold the same part of the profile; else infinite."""
        cycle, length = self._scales.cycle, scenario.until - scenario.measured_from
        if math.isinf(length) or cycle.is_steady:
            return scenario.measured_from + length / 2
        cycles = round(length / cycle.length)
        return scenario.measured_from + cycles // 2 * cycle.length if cycles > 1 else math.inf

    def _play_stretch(self, end: float) -> None:
        """Up to the next slow event, or to the end of the episode."""
        pacer, scenario, scales = self._pacer, self._scenario, self._scales
        pacer.begin_stretch(self._traffic.burst, self._outages.stopped, self._outages.speed_shares)
        is_ending = math.isinf(scenario.until) and self._outages.is_episode_over
        if not is_ending:
            self._deadline = math.inf
        elif math.isinf(self._deadline):
            cycle = 0.0 if scales.cycle.is_steady else scales.cycle.length
            self._allowed = 2 * cycle + LENGTHS_TO_CLEAR * (self._now - scenario.measured_from + scales.lead)
            self._deadline, self._backlog = self._now + self._allowed, int(self.state.nodes["present"].sum())
        while self._is_going and self._now < end:
            goal = min(end, self._deadline)
            pace, time, skipping_error = pacer.next_step(goal - self._now)
            if not self._settings.allows_skipping:
                pace, skipping_error = 1, 0.0
            self._set_pace(pace, pacer.stretch.fluid, pacer.stretch.stalled)
            self._step(pace, time, goal, skipping_error)
            self._steps += 1
            if is_ending and pacer.stretch.has_cleared:
                self._is_going = False
            elif self._now >= self._deadline:
                self._check_clearing()

    def _check_clearing(self) -> None:
        backlog = int(self.state.nodes["present"].sum())
        if self._scales.background:  # What is left belongs to other outages.
            self._is_going = False
        elif backlog < self._backlog:
            self._allowed *= 4
            self._deadline, self._backlog = self._now + self._allowed, backlog
        else:
            if self._pacer.stretch.has_lasting_backlog:
                self._totals.stuck += 1
                gain, by_chance = backlog - self._backlog, math.sqrt(self._scales.work_rate * self._allowed)
                drift = gain / self._allowed if gain > SIGNIFICANT_GAIN * by_chance else 0.0
                self._totals.lasting_drift = max(self._totals.lasting_drift, drift)
            self._is_going = False

    def _set_pace(self, pace: int, fluid: Flags, stalled: Flags) -> None:
        nodes, run = self.state.nodes, self._run
        nodes["is_swamped"] = self._pacer.swamped & self._settings.allows_skipping
        fluid = fluid & (pace > 1)
        run["has_fluid"] = (fluid | nodes["is_swamped"]).any()
        if pace == run["pace"] == 1:
            return
        for lag, keeps_real_time in (
            (nodes["queue_lag"], fluid | stalled),
            (nodes["service_lag"], (fluid & nodes["is_unlimited"]) | stalled),
        ):
            lag["skipped"] += lag["rate"] * (run["now"] - run["step_start"])
            lag["rate"] = (pace - 1) * keeps_real_time
        if (fluid & ~nodes["is_fluid"]).any():
            at_balancer = np.bincount(nodes["stage"], fluid & (nodes["servers"] == 0))[nodes["stage"]] > 0
            jobs = self.state.jobs[: run["jobs_used"]]
            jobs["from_backlog"] |= (fluid | at_balancer)[jobs["node"]]
        nodes["is_fluid"], nodes["may_empty"], run["is_new_pace"] = fluid, self._pacer.stretch.critical, True
        self._traffic.smooth(bool(fluid.any()))

    def _step(self, pace: int, time: float, goal: float, skipping_error: float = 0.0) -> None:
        scenario, totals, run = self._scenario, self._totals, self._run
        is_measured, start = self._now >= scenario.measured_from, float(run["now"])
        weight = pace * scenario.weight * is_measured
        run["pace"], run["weight"], run["step_start"], run["step_end"] = pace, weight, start, start + time
        self._advance()
        is_whole = run["now"] == start + time
        time = time if is_whole else float(run["now"]) - start
        if scenario.skips and time:
            self._pacer.review(time, pace)
        of_run, _, of_nodes = self._tallies
        totals.entered += int(of_run[0, _ENTERED])
        if is_measured:
            for total, tally in zip((totals.run, totals.stages, totals.nodes), self._tallies, strict=True):
                total += weight * tally
            totals.time, totals.skipping_error = (
                totals.time + weight * time,
                totals.skipping_error + weight * time * skipping_error,
            )
            totals.observed, totals.skipped = (
                totals.observed + pace * time,
                totals.skipped + (pace - 1) * time,
            )
            totals.completed += int(of_run[0, _COMPLETED])
            if self._middle < math.inf:
                other = scenario.until if self._now >= self._middle else scenario.measured_from
                totals.rise += weight * of_nodes[:, _JOB_TIME].sum() / (other - self._middle)
        for tally in self._tallies:
            tally[:] = 0
        reaches = is_whole and pace * time >= (goal - self._now) * (1 - 1e-9)
        self._now = goal if reaches else max(self._now + pace * time, math.nextafter(self._now, math.inf))

    def _advance(self) -> None:
        left = self._settings.most_work - self._work - WORK_PER_STEP * self._steps
        stop = self._loop.advance(left, self._report_work)
        if stop is not Stop.STEP_ENDED:
            self._totals.out_of_room += stop is Stop.OUT_OF_ROOM
            self._totals.cut_short += not self._scales.is_plain
            self._is_going, nodes = False, self.state.nodes
            nodes["tally"]["job_time"] += nodes["present"] * (self._run["now"] - nodes["changed_at"])

    def _report_work(self, work: int) -> None:
        if self._on_work:
            self._on_work(self._work + work)
