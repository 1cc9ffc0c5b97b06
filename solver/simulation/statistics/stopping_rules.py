"""Whether a sample can be trusted, and if not, how much more it needs."""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags
from solver.simulation.engine.outages import Cause
from solver.simulation.rare_events.scales import Scales
from solver.simulation.statistics.sample import ReplicationSample, TotalsTable
from solver.system import System

# The numbers here were set so that benchmarks/coverage_study.py shows about 95%.
FAILURES_TRUSTED, FAILURES_WANTED = 100, 400
# If the whole budget would show fewer, it is not spent on looking for them.
FAILURES_WORTH_SEEKING = 5
# The relaxation times that a warm-up lasts, so that the transient has decayed.
RELAXATIONS_OF_WARM_UP = 6
# A round is planned this much larger than its estimated need, so that it is usually the last.
MARGIN = 1.3


@dataclass(frozen=True)
class Requirement:
    """Factors on a sample's total work, on the length of each baseline, and on `SkipLimits.most_windows`."""

    work: float = 0.0
    length: float = 0.0
    most_windows: float = 1.0
    warning: str | None = None
    """Set while it is not met."""
    voids_interval: bool = True
    """Whether the error is unknown while it is not."""


def precision_requirement(sample: ReplicationSample, precision: float) -> Requirement:
    reached = sample.response_time().relative_half_width
    shortfall = min(reached / precision, 1e9) ** 2
    warning = (
        f"The precision of {100 * precision:.3g}% was not met within max_jobs: the 95% interval of the mean "
        f"is {100 * reached:.3g}% either way. "
        f"It would take about {math.ceil(10 * shortfall) / 10:,} times as many jobs."
    )
    return Requirement(
        work=MARGIN * shortfall, warning=warning if shortfall > 1 else None, voids_interval=False
    )


def skipping_requirement(sample: ReplicationSample, precision: float) -> Requirement:
    """Time is skipped even where a queue is too near full load to be judged, so the error is counted."""
    if sample.each("stuck").any():
        return Requirement(
            warning="After some outages the backlog did not clear. The figures count only the start of that "
            "overload, so the true ones are worse."
        )
    if sample.each("cut_short").any():
        return Requirement(
            warning="max_jobs was too few to play out the rare outages or the load_profile, so the figures "
            "cannot be trusted. Raise max_jobs."
        )
    if sample.skipping_error <= max(precision, sample.response_time().relative_half_width) / 2:
        return Requirement()
    return Requirement(
        most_windows=4,
        warning="During some outages or peaks a node is too near full load for its queue to settle within "
        f"max_jobs. The mean may be out by a further {100 * sample.skipping_error:.2g}%. Raise max_jobs.",
    )


def settling_requirement(sample: TotalsTable) -> Requirement:
    """Runs start empty, so too short a warm-up gives low answers, and more replications do not cure it.

    A time average over T has 2 m / T times the variance of the thing averaged, where m is its
    relaxation time. It is taken node by node, since a large pool's total hides a slow queue.
    A steady climb has no variance between runs, so that is looked for as well.
    """
    time = sample.each("time")
    mean_jobs, error = sample.rates(sample.by_queue("job_time"))
    variance = (sample.by_queue("job_time_squared").sum(axis=0) / time.sum() - mean_jobs**2).sum()
    relaxation = len(time) * (error**2).sum() / variance / 2 if variance > 0 else 0.0
    shortfall = RELAXATIONS_OF_WARM_UP * relaxation * time.sum() / sample.each("warm_up").sum()
    rise = sample.each("rise")
    is_climbing = rise.mean() > 3.5 * rise.std(ddof=1) / math.sqrt(len(rise))
    if shortfall <= 1 and not is_climbing:
        return Requirement(length=MARGIN * shortfall)
    return Requirement(
        length=4 * max(shortfall, 1),
        warning="The queues had not settled within max_jobs, so the true times are probably longer than "
        "these, by more than the interval says. Raise max_jobs, or use an analysis if one applies.",
    )


@dataclass(frozen=True)
class DominantOutages:
    """Those that a run must see often: the most harmful that could move the answer, and similar ones."""

    worst: Cause
    alike: Flags
    weights: np.ndarray
    """What each cause's failure counts for: with variable repairs, only the few long ones matter."""
    rate: float
    time_to_clear: float


def _dominant_outages(system: System, described: list[Cause], negligible: float) -> DominantOutages | None:
    """None if, even with jobs piling up through every outage, the mean would move by a `negligible` share."""
    share, speed = [], []
    for stage in system.stages:
        share += np.maximum(stage.weights, 1 / len(stage.nodes)).tolist()
        speed += [max(node.service_rate for node in stage.nodes)] * len(stage.nodes)
    influence = np.array(
        [
            cause.unavailability
            * sum(share[at] * (1 + cause.time_to_clear * speed[at]) for at in cause.nodes)
            for cause in described
        ]
    )
    weights = np.array([min(1, 2 / (1 + cause.repair_cv**2)) for cause in described])
    rates = weights * [cause.frequency for cause in described]
    harm_of_one = influence / rates
    order = np.argsort(-harm_of_one)
    that_matter = order[np.cumsum(influence[order]) > negligible]
    if not len(that_matter):
        return None
    alike = harm_of_one >= harm_of_one[that_matter[0]] / 10
    longest = max(described[index].time_to_clear for index in that_matter)
    return DominantOutages(described[that_matter[0]], alike, weights, float(rates[alike].sum()), longest)


def outage_requirement(
    system: System, scales: Scales, sample: ReplicationSample, budget: int, *, is_continuous: bool
) -> Requirement:
    """For the causes in the baseline. It follows from the rates: the count seen would stop unlucky runs."""
    negligible = sample.response_time().relative_half_width / 10
    dominant = _dominant_outages(system, scales.causes_in(~scales.rare), negligible)
    if dominant is None:
        return Requirement()
    baseline = sample.baseline
    time = baseline.each("observed").sum() - baseline.each("skipped").sum() * (not scales.background)
    expected = dominant.rate * time
    failures = baseline.each("failures").sum(axis=0)[~scales.rare]
    shortfall = (
        is_continuous * RELAXATIONS_OF_WARM_UP * dominant.time_to_clear / baseline.each("warm_up").mean()
    )
    warning = None
    if min(expected, (failures * dominant.weights)[dominant.alike].sum()) < FAILURES_TRUSTED:
        warning = (
            f"Too few {'slow spells' if dominant.worst.speed else 'failures'} were seen for the answer or "
            "its interval to be trusted: "
            f"{failures[dominant.alike].sum():,} of {dominant.worst.label} and others as harmful, where "
            f"{FAILURES_TRUSTED / dominant.weights[dominant.alike].mean():,.0f} are needed. "
            "Raise max_jobs, or use an analysis if one applies."
        )
    elif shortfall > 1:
        warning = (
            "The runs were too short for the longest outages, so the true times may be longer than these, "
            "by more than the interval says. Raise max_jobs, or use an analysis if one applies."
        )
    if expected * budget / baseline.each("work").sum() < FAILURES_WORTH_SEEKING:
        return Requirement(warning=warning)
    return Requirement(FAILURES_WANTED / expected, MARGIN * shortfall, warning=warning)
