"""A simulation that runs until its answer can be trusted."""

from collections.abc import Sequence

import numpy as np

from solver.errors import Invalid, TooLarge, Unsupported
from solver.features import NODE_FIELDS, Feature, features
from solver.margin import with_margin
from solver.precision import check_percentiles
from solver.progress import Mapper, OnProgress, ignore_progress
from solver.report import Report
from solver.simulation import replication
from solver.simulation.model import build_model, check_size
from solver.simulation.overload import OverloadWatch
from solver.simulation.pacing import Care
from solver.simulation.player import Setting
from solver.simulation.rounds import LONGEST_STRIDE, REPLICATIONS, Design, Rounds
from solver.simulation.sample import Sample
from solver.simulation.scales import scales_of
from solver.simulation.scenarios import Scripter
from solver.simulation.stopping_rules import Need, outage_need, precision_need, settling_need, skipping_need
from solver.simulation.summary import summarise
from solver.system import System

SUPPORTED = NODE_FIELDS | {
    Feature.NETWORK,
    Feature.SHARED_FAILURES,
    Feature.LOAD_PROFILE,
    Feature.ROUTING_TABLE,
    Feature.WIDE_ROUTING_TABLE,
    Feature.ROUND_ROBIN,
    Feature.LEAST_CONNECTIONS,
    Feature.TWO_CHOICES,
    Feature.FIRST_FREE,
    Feature.SEVERAL_BALANCERS,
    Feature.DETECTION_DELAY,
    Feature.RETRIES,
    Feature.TIMEOUT,
    Feature.STEADY_REPAIRS,
    Feature.SERVICE_CV,
    Feature.SERVICE_SHAPE,
}
MIN_JOBS, DEFAULT_MAX_JOBS, MAX_JOBS = 1_000, 300_000_000, 10_000_000_000
PILOT_LENGTH = 10_000
# In this many jobs a pool at 90% load shows that it has settled, and Python's part of a step is small.
WINDOW_JOBS = 5_000
PATIENCE = 64


def simulate(
    system: System,
    *,
    seed: int = 0,
    precision: float = 0.01,
    percentiles: Sequence[float] = (),
    max_jobs: int = DEFAULT_MAX_JOBS,
    mapper: Mapper = map,
    progress: OnProgress = ignore_progress,
) -> Report:
    """Run until the mean response time is known to `precision`, or `max_jobs` is spent.

    Args:
        system: The system, at its own weights.
        seed: The answer depends on it, but not on the `mapper`.
        precision: The half-width of the mean's 95% interval to aim for, as a share of the mean.
        percentiles: Response-time percentiles to report, such as `(50, 99)`.
        max_jobs: The budget. Each try at a stage and each failure of a node counts as one job.
        mapper: Runs the replications; like the built-in `map`.
        progress: Called as the work goes on.

    Raises:
        Invalid: An option is out of range.
        TooLarge: The system, or its backlog, is more than a simulation holds.
        Unstable: Some queue grows without bound.
        Unsupported: No job's time could be measured within the budget.
    """
    _check(system, seed, precision, percentiles, max_jobs)
    percents = list(dict.fromkeys(percentiles))
    scripter, design = pilot(system, max_jobs)
    scales = scripter.scales
    watch = OverloadWatch(system, scales.cycle.mean_factor)
    model = build_model(system, "fine" if percents else "none")
    care = Care(tolerance=float(np.clip(precision / 4, 0.001, 0.01)), patience=PATIENCE)
    rate = float(system.outside_rates.sum())
    setting = Setting(model, scales, rate, care, int(max_jobs), replication.MAX_JOBS_PRESENT)
    rounds = Rounds(setting, scripter, seed, mapper, progress)

    # The pilot only sizes the next round. Stopping as soon as a sample looks precise would favour
    # those that missed the long outages.
    sample, count = Sample(model), REPLICATIONS
    needs, precise = [Need(length=LONGEST_STRIDE, warning="No job completed.")], Need()
    while count:
        is_pilot = not rounds.planned
        rounds.run(sample, design, count)
        if sample.each("out_of_room").any():
            break
        if sample.has_answer:
            is_continuous = scripter.is_continuous(design.baseline_work)
            precise = precision_need(sample, precision)
            needs = [
                watch.need(sample),
                outage_need(system, scales, sample, max_jobs, is_continuous=is_continuous),
                settling_need(sample.baseline) if is_continuous else Need(),
                skipping_need(sample, precision),
            ]
        following, count = rounds.plan(sample, design, needs, precise, is_pilot)
        if following is not design:
            sample, design = Sample(model), following

    watch.conclude(sample)
    if not sample.has_answer:
        raise Unsupported(
            f"No job was seen to complete in a measurable time within max_jobs ({max_jobs:,}), against which "
            "every failure and every visit to a stage counts. Check the rates' units and any timeout, or "
            "raise max_jobs.",
            field="max_jobs",
        )
    report = summarise(system, scales, sample, percents, [*needs, precise], seed=seed, jobs=rounds.jobs)
    return with_margin(system, report)


def pilot(system: System, max_jobs: int) -> tuple[Scripter, Design]:
    """The first round's design. If the budget has no room to sample rare outages, they are left to chance."""
    for every_cause in (None, "fast"):
        scripter = Scripter(system, scales_of(system, WINDOW_JOBS, every_cause=every_cause))
        work = scripter.baseline_work(min(PILOT_LENGTH, max_jobs // (8 * REPLICATIONS)))
        episodes = scripter.episodes_for(0)
        cost = round(work + episodes * scripter.episode_work)
        if not episodes or 2 * REPLICATIONS * cost <= max_jobs:
            break
    return scripter, Design(work, episodes, PATIENCE, cost)


def _check(system: System, seed: int, precision: float, percents: Sequence[float], max_jobs: int) -> None:
    for feature in features(system).keys() - SUPPORTED:
        raise Unsupported(f"The simulator cannot model {feature.description}.", field=feature.field)
    if seed < 0:
        raise Invalid(f"seed must be a whole number, 0 or more, not {seed}.", field="seed")
    if not 0 < precision < 1:
        raise Invalid(f"precision must be above 0 and below 1, not {precision:g}.", field="precision")
    check_percentiles(percents, resolved=(0, 100))
    if not max_jobs >= MIN_JOBS:
        raise Invalid(f"max_jobs must be at least {MIN_JOBS:,}, not {max_jobs}.", field="max_jobs")
    if max_jobs > MAX_JOBS:
        raise TooLarge(f"max_jobs is above the limit of {MAX_JOBS:,}.", field="max_jobs")
    check_size(system)
