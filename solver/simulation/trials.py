"""Runs of fixed effort on common random numbers, for comparing weights and rules.

A plan fixes the arrivals, each job's work and the sample of outages. Two trials of one plan then differ
mostly by what differs between their systems, so the difference is known far better than either figure.
A trial does not check its own warm-up or precision: report a fresh `simulate`.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace
from enum import StrEnum
from functools import partial
from typing import Literal

import numpy as np

from solver.arrays import Floats
from solver.defaults import DEFAULT_SEED
from solver.errors import Invalid, Unstable
from solver.model.dispatch import rule_of
from solver.progress import Mapper
from solver.simulation.engine.model import build_model, check_size
from solver.simulation.engine.outages import Cause, causes, causes_and_spells
from solver.simulation.rare_events.episodes import Episode
from solver.simulation.rare_events.fluid import Fluid
from solver.simulation.rare_events.opt_in import allows_skipping
from solver.simulation.rare_events.pacing import SkipLimits
from solver.simulation.rare_events.replication import replicate
from solver.simulation.rare_events.runner import RunSettings
from solver.simulation.rare_events.scales import Scales, scales_of
from solver.simulation.rare_events.scenarios import RunScenario, Script, Scripter
from solver.simulation.stability.during_run import OverloadWatch
from solver.simulation.statistics.sample import ReplicationSample, ratio
from solver.system import System

Measure = Literal["mean", "loss"] | float
"""A number is a percentile, such as 99."""

# Coarser than `simulate`, since an error that two trials share does not change which is better.
WINDOW_JOBS = 2_000
# A trial is too short to meet many outages by chance, so it samples more of them as episodes.
WINDOWS_APART = 5
SKIP_LIMITS = SkipLimits(tolerance=0.01, most_windows=16)
# A trial is undecided once it has taken this many times its planned work, or holds this many jobs.
MOST_OVERRUN, MOST_JOBS_PRESENT = 100, 1_000_000

outages = causes


@dataclass(frozen=True)
class Plan:
    """The random numbers that trials share."""

    scales: Scales
    scripts: tuple[Script, ...]
    jobs: int
    """What one trial is expected to cost."""


class TrialOutcome(StrEnum):
    """How a trial ended."""

    MEASURED = "measured"
    OVERLOADED = "overloaded"
    """A load or a drift shows that some queue grows without bound. Times are infinite, and the loss is 1."""
    UNDECIDED = "undecided"
    """The budget ran out first, which says nothing about the system. Times and the loss are NaN."""


@dataclass(frozen=True)
class Trial:
    """One system's figures under a plan."""

    outcome: TrialOutcome
    offered_rates: Floats
    """Tries sent to each node per unit time, outside rare outages and averaged over the load profile."""
    jobs: int
    _replicates: dict[Measure, Floats]
    throughputs: Floats | None = None
    """Jobs that each node completes per unit time, if the trial was measured."""
    load: float | None = None
    """The highest load of a node, where that shows an overload."""
    drift: float | None = None
    """Jobs gained per unit time by a backlog that would not clear, where that shows an overload."""
    reason: str | None = None
    """A sentence on why the trial was not measured."""

    @property
    def is_measured(self) -> bool:
        return self.outcome is TrialOutcome.MEASURED

    @property
    def overloaded(self) -> bool:
        return self.outcome is TrialOutcome.OVERLOADED

    def value(self, measure: Measure) -> float:
        return float(self.replicates(measure).mean())

    def replicates(self, measure: Measure) -> Floats:
        """One figure for each replication, to first order. Pair them between trials of one plan."""
        return self._replicates[measure]

    def half_width(self, measure: Measure) -> float:
        """Of a 95% interval. It errs wide where the replications share out one stratified sample."""
        figures = self.replicates(measure)
        return ratio(figures, np.ones(len(figures))).half_width if np.isfinite(figures).all() else math.inf


def plan_trials(
    system: System, *, seed: int = DEFAULT_SEED, jobs: int = 100_000, replications: int = 8
) -> Plan:
    """A plan for the long-run figures of this system, and of others with its nodes, outages and profile.

    Args:
        system: Rare outages are sampled where they hurt it, and where they would at a higher load.
        seed: Of all the random numbers.
        jobs: The effort of one trial. Rare outages, many servers and long profiles can need more.
        replications: At least 2.

    Raises:
        TooLarge: The system is more than a simulation holds.
    """
    check_size(system)
    scripter = Scripter(system, scales_of(system, WINDOW_JOBS, windows_apart=WINDOWS_APART), search=True)
    episodes = scripter.episodes_for(jobs / replications / 2)
    return plan_with(scripter, replications, jobs / replications / (2 if episodes else 1), episodes, seed)


def plan_with(scripter: Scripter, replications: int, work: float, episodes: int, seed: int) -> Plan:
    """Each replication has a baseline of that much `work`, and so many `episodes`."""
    scripts = scripter.scripts(replications, work, episodes, np.random.default_rng(seed))
    cost = replications * (scripter.baseline_work(work) + episodes * scripter.episode_work)
    return Plan(scripter.scales, tuple(scripts), round(cost))


def plan_outage(
    system: System,
    outage: Cause | str,
    *,
    seed: int = DEFAULT_SEED,
    jobs: int = 100_000,
    replications: int = 8,
) -> Plan:
    """A plan for the jobs that arrive during one outage of its mean length, while nothing else fails.

    It begins from a settled state, at moments spread evenly over any load profile. `outage` is one of
    `outages(system)`, or its name. The rest is as for `plan_trials`.

    Raises:
        Invalid: No single outage has that name.
        TooLarge: The system is more than a simulation holds.
    """
    check_size(system)
    scripter = Scripter(system, scales := scales_of(system, WINDOW_JOBS, every_cause="rare"), search=True)
    found = [index for index, cause in enumerate(scales.causes) if outage in (cause, cause.name)]
    if len(found) != 1:
        raise Invalid(f"The system has {len(found) or 'no'} outages named {outage!r}.", field="outage")
    switches = ((0.0, found[0]), (1 / scales.causes[found[0]].repair_rate, found[0]))
    count = replications * max(round(jobs / replications / scripter.episode_work), 1)
    random = np.random.default_rng(seed)
    starts = (np.arange(count) + random.random()) * scales.cycle.length / count
    played = [
        replace(scripter.episode(Episode(start, switches, 1.0), random), is_alone=True)
        for start in starts.tolist()
    ]
    scripts = (Script(tuple(played[index::replications])) for index in range(replications))
    return Plan(scales, tuple(scripts), round(count * scripter.episode_work))


def run_trial(
    system: System,
    plan: Plan,
    *,
    percentiles: Sequence[float] = (),
    mapper: Mapper = map,
    most_overrun: float = MOST_OVERRUN,
) -> Trial:
    """The system's figures under the plan. Overload is reported in the trial, not raised.

    Args:
        system: It may differ from the plan's in weights, pool fields, traffic, speeds, and slightly in its
            rates of failure and repair.
        plan: From `plan_trials` or `plan_outage`.
        percentiles: Those that the trial is to give.
        mapper: Runs the replications; like the built-in `map`.
        most_overrun: The multiple of `plan.jobs` at which the trial gives up as undecided.

    Raises:
        Invalid: The system's causes of outages are not the plan's.
    """
    scales, scripts = _adapted(system, plan)
    factor, count = scales.cycle.mean_factor, len(scripts)
    unmeasured = partial(_unmeasured, count, percentiles)
    try:
        watch = OverloadWatch(system, factor)
    except Unstable as overload:
        trial = unmeasured(TrialOutcome.OVERLOADED, factor * Fluid.of(system).usual, 0, overload.detail)
        return replace(trial, load=_highest_load(overload))
    model, rate = build_model(system, "coarse" if percentiles else "none"), float(system.outside_rates.sum())
    sample, budget = ReplicationSample(model), int(most_overrun * plan.jobs) // count
    settings = RunSettings(
        model, scales, rate, SKIP_LIMITS, budget, MOST_JOBS_PRESENT, allows_skipping(system)
    )
    for replication in mapper(partial(replicate, settings), scripts):
        sample.add(replication)
        if sample.rows[-1].cut_short:  # The other replications could not mend the weights.
            break
    offered = _offered_rates(system, sample, factor)
    try:
        # Loads cannot be read from one outage, nor from a run that played only some of its weighted parts.
        if not (scripts[0].baseline[0].is_alone or sample.each("cut_short").any()):
            watch.requirement(sample)
    except Unstable as overload:
        trial = unmeasured(TrialOutcome.OVERLOADED, offered, sample.work, overload.detail)
        return replace(trial, load=_highest_load(overload))
    if (drift := float(sample.each("lasting_drift").max())) > 0:
        reason = (
            f"After an outage the backlog did not clear: it grew by {drift:.3g} jobs per {system.time_unit}."
        )
        return replace(unmeasured(TrialOutcome.OVERLOADED, offered, sample.work, reason), drift=drift)
    if shortfall := _shortfall(sample):
        return unmeasured(TrialOutcome.UNDECIDED, offered, sample.work, shortfall)
    completed = sample.by_queue("completed").sum(axis=0)[: model.node_count]
    throughputs = completed * rate * factor / sample.departed().sum()
    return Trial(TrialOutcome.MEASURED, offered, sample.work, _replicates(sample, percentiles), throughputs)


def _unmeasured(
    count: int, percents: Sequence[float], outcome: TrialOutcome, offered: Floats, jobs: int, reason: str
) -> Trial:
    time, loss = (math.inf, 1.0) if outcome is TrialOutcome.OVERLOADED else (math.nan, math.nan)
    figures: dict[Measure, Floats] = {"mean": np.full(count, time), "loss": np.full(count, loss)}
    for percent in percents:
        figures[percent] = figures["mean"]
    return Trial(outcome, offered, jobs, figures, reason=reason)


def _highest_load(overload: Unstable) -> float:
    return float(max(node["load"] for node in overload.facts["nodes"]))


def _offered_rates(system: System, sample: ReplicationSample, factor: float) -> Floats:
    if system.is_pool and not (rule_of(system.stages[0]).counts_jobs or system.stages[0].retries):
        return factor * Fluid.of(system).usual
    arrived = sample.baseline.by_queue("arrived").sum(axis=0)[: sample.model.node_count]
    entered = max(sample.baseline.of_run("entered").sum(), 1e-300)
    return arrived * float(system.outside_rates.sum()) * factor / entered


def _shortfall(sample: ReplicationSample) -> str | None:
    """Why the sample gives no figures, if it does not."""
    if sample.each("out_of_room").any():
        return f"More than {MOST_JOBS_PRESENT:,} jobs were waiting at once, which is more than a trial holds."
    if sample.each("cut_short").any():
        return "The trial ran out of budget before it had played its outages and its load_profile."
    if sample.each("stuck").any():
        return "After an outage the backlog had neither cleared nor grown by the end of the trial."
    return None if sample.has_answer else "No job completed within the trial."


def _replicates(sample: ReplicationSample, percents: Sequence[float]) -> dict[Measure, Floats]:
    def linearised(numerators: Floats, denominators: Floats) -> Floats:
        value = numerators.sum() / denominators.sum()
        return value + (numerators - value * denominators) / denominators.mean()

    completed = sample.of_run("completed")
    figures: dict[Measure, Floats] = {
        "mean": linearised(sample.of_run("response_time"), completed),
        "loss": linearised(sample.lost().sum(axis=0), sample.departed()),
    }
    for percent in percents:
        counts, below = sample.below_percentile(percent)
        shares, share = linearised(below, completed), percent / 100
        # The slope of time against share, over a range that holds enough jobs to measure it.
        reach = min(share, 1 - share) / 4
        low, value, high = sample.model.bins.quantiles(counts, share + np.array([-reach, 0, reach]))
        figures[percent] = value + (shares.mean() - shares) * (high - low) / (2 * reach)
    return figures


def _adapted(system: System, plan: Plan) -> tuple[Scales, tuple[Script, ...]]:
    """The plan, for the system's own rates of failure and repair."""
    own, planned = causes_and_spells(system), plan.scales.causes
    if own == planned:
        return plan.scales, plan.scripts
    if [(each.nodes, each.speed) for each in own] != [(each.nodes, each.speed) for each in planned]:
        raise Invalid("A trial's system must have the same causes of outages as its plan's.", field="nodes")
    pairs = list(zip(own, planned, strict=True))
    oftener = [new.failure_rate / old.failure_rate for new, old in pairs]
    longer = [old.repair_rate / new.repair_rate for new, old in pairs]

    def adapted(scenario: RunScenario) -> RunScenario:
        """Later failures keep their places within the first outage, and are likelier if it is longer."""
        if not scenario.switches:
            return scenario
        origin, first = scenario.switches[0]
        weight, switches = scenario.weight / longer[first], []
        began: dict[int, tuple[float, float]] = {}
        for time, cause in scenario.switches:
            if cause in began:
                old, new = began.pop(cause)
                switches.append((new + (time - old) * longer[cause], cause))
            else:
                began[cause] = time, origin + (time - origin) * longer[first]
                switches.append((began[cause][1], cause))
                weight *= oftener[cause] * longer[first]
        return replace(scenario, weight=weight, switches=tuple(sorted(switches)))

    scripts = (
        Script(*(tuple(map(adapted, part)) for part in (each.baseline, each.episodes)))
        for each in plan.scripts
    )
    return replace(plan.scales, causes=own), tuple(scripts)
