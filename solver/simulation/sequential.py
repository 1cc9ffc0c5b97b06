"""A simulation that runs until its answer can be trusted."""

from collections.abc import Sequence

import numpy as np

from solver.errors import Unsupported
from solver.margin import with_margin
from solver.progress import Mapper, OnProgress
from solver.report import Report
from solver.simulation.engine import event_loop
from solver.simulation.engine.model import build_model, check_size
from solver.simulation.rare_events.pacing import SkipLimits
from solver.simulation.rare_events.runner import RunSettings
from solver.simulation.stability.before_run import check_timeouts
from solver.simulation.stability.during_run import OverloadWatch
from solver.simulation.stability.retry_storms import retry_storm_warnings
from solver.simulation.statistics.cost import expected_jobs
from solver.simulation.statistics.rounds import LONGEST_STRIDE, MOST_WINDOWS, REPLICATIONS, Rounds, pilot
from solver.simulation.statistics.sample import ReplicationSample
from solver.simulation.statistics.stopping_rules import (
    Requirement,
    outage_requirement,
    precision_requirement,
    settling_requirement,
    skipping_requirement,
)
from solver.simulation.statistics.summary import summarise
from solver.system import System


def run_to_precision(
    system: System,
    seed: int,
    precision: float,
    percents: Sequence[float],
    max_jobs: int,
    mapper: Mapper,
    progress: OnProgress,
) -> Report:
    """`solver.simulation.simulate` describes the arguments and the errors."""
    check_size(system)
    check_timeouts(system)
    scripter, design = pilot(system, max_jobs)
    scales = scripter.scales
    watch = OverloadWatch(system, scales.cycle.mean_factor)
    model = build_model(system, "fine" if percents else "none")
    # Batching errs high, and the interval leaves that out, so it is kept well inside the interval.
    skip_limits = SkipLimits(tolerance=float(np.clip(precision / 8, 0.001, 0.01)), most_windows=MOST_WINDOWS)
    rate = float(system.outside_rates.sum())
    settings = RunSettings(
        model, scales, rate, skip_limits, max_jobs, event_loop.MAX_JOBS_PRESENT, scales.allows_skipping
    )
    expected = min(expected_jobs(system, scales, design, precision), max_jobs)
    rounds = Rounds(settings, scripter, seed, mapper, progress, round(expected))

    # Stopping as soon as a sample looks precise would favour those that missed the long outages. So the
    # pilot only sizes the next round, unless its work is mostly episodes, which seek those outages out.
    sample, count = ReplicationSample(model), REPLICATIONS
    needs, precise = [Requirement(length=LONGEST_STRIDE, warning="No job completed.")], Requirement()
    while count:
        is_pilot = not rounds.planned
        is_continuous = scripter.is_continuous(design.baseline_work)
        rounds.run(sample, design, count)
        if sample.each("out_of_room").any():
            break
        if sample.has_answer:
            precise = precision_requirement(sample, precision)
            needs = [
                watch.requirement(sample),
                outage_requirement(system, scales, sample, max_jobs, is_continuous=is_continuous),
                settling_requirement(sample.baseline) if is_continuous else Requirement(),
                skipping_requirement(sample, precision),
            ]
        following, count = rounds.plan(sample, design, needs, precise, is_pilot)
        if following is not design:
            sample, design = ReplicationSample(model), following

    rounds.finish()
    watch.conclude(sample)
    if not sample.has_answer:
        raise Unsupported(
            f"No job was seen to complete in a measurable time within max_jobs ({max_jobs:,}), against which "
            "every failure and every visit to a stage counts. Check the rates' units and any timeout, or "
            "raise max_jobs.",
            field="max_jobs",
        )
    report = summarise(
        system,
        scales,
        sample,
        percents,
        [*needs, precise],
        seed=seed,
        jobs=rounds.jobs,
        is_continuous=is_continuous,
        stability_warnings=list(retry_storm_warnings(system)),
    )
    return with_margin(system, report)
