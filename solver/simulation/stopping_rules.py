"""Whether a sample can be trusted, and if not, how much more it needs."""

import math
from dataclasses import dataclass

import numpy as np

from solver.arrays import Flags
from solver.simulation.outages import Cause, causes
from solver.simulation.replication import WARM_UP_SHARE
from solver.simulation.sample import Sample
from solver.system import System

FAILURES_TRUSTED, FAILURES_WANTED = 100, 400
# If the whole budget would show fewer, it is not spent on looking for them.
FAILURES_WORTH_SEEKING = 5
# A warm-up lasts this many times as long as the system remembers its state.
MEMORIES_OF_WARM_UP = 6
# A round is planned this much larger than its estimated need, so that it is usually the last.
MARGIN = 1.5


@dataclass(frozen=True)
class Need:
    """Factors on a sample's total work and on the length of each replication."""

    work: float = 0.0
    length: float = 0.0
    warning: str | None = None
    """Set while the need is not met."""
    voids_interval: bool = True
    """Whether the error is unknown while it is not."""


def precision_need(sample: Sample, precision: float) -> Need:
    reached = sample.response_time().relative_half_width
    shortfall = min(reached / precision, 1e9) ** 2
    warning = (
        f"The precision of {100 * precision:.3g}% was not met within max_jobs: the 95% interval of the mean "
        f"is {100 * reached:.3g}% either way. "
        f"It would take about {math.ceil(10 * shortfall) / 10:,} times as many jobs."
    )
    return Need(work=MARGIN * shortfall, warning=warning if shortfall > 1 else None, voids_interval=False)


def settling_need(sample: Sample) -> Need:
    """Runs start empty, so too short a warm-up gives low answers, and more replications do not cure it.

    A time average over T has 2 m / T times the variance of the thing averaged, where m is how long
    that thing remembers. It is taken node by node, since a large pool's total hides a slow queue.
    A steady climb has no variance between runs, so that is looked for as well.
    """
    time = sample.each("time")
    mean_jobs, error = sample.rates(sample.by_node("job_time"))
    variance = (sample.by_node("job_time_squared").sum(axis=0) / time.sum() - mean_jobs**2).sum()
    memory = len(time) * (error**2).sum() / variance / 2 if variance > 0 else 0.0
    shortfall = MEMORIES_OF_WARM_UP * memory * (1 - WARM_UP_SHARE) / WARM_UP_SHARE
    rise = sample.each("rise")
    is_climbing = rise.mean() > 3.5 * rise.std(ddof=1) / math.sqrt(len(rise))
    if shortfall <= 1 and not is_climbing:
        return Need(length=MARGIN * shortfall)
    return Need(
        length=4 * max(shortfall, 1),
        warning="The queues had not settled within max_jobs, so the true times are probably longer than "
        "these, by more than the interval says. Raise max_jobs, or use evaluate.",
    )


@dataclass(frozen=True)
class GraveOutages:
    """The outages that a run must see often: the gravest that could move the answer, and their like."""

    gravest: Cause
    alike: Flags
    weights: np.ndarray
    """What each cause's failure counts for: with variable repairs, only the few long ones tell."""
    rate: float
    time_to_clear: float


def _grave_outages(system: System, negligible: float) -> GraveOutages | None:
    """None if, even with jobs piling up through every outage, the mean would move by a `negligible` share."""
    described = causes(system)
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
    rates = weights * [cause.failure_rate * cause.availability for cause in described]
    harm_of_one = influence / rates
    order = np.argsort(-harm_of_one)
    that_matter = order[np.cumsum(influence[order]) > negligible]
    if not len(that_matter):
        return None
    alike = harm_of_one >= harm_of_one[that_matter[0]] / 10
    longest = max(described[index].time_to_clear for index in that_matter)
    return GraveOutages(described[that_matter[0]], alike, weights, float(rates[alike].sum()), longest)


def outage_need(system: System, sample: Sample, budget: int) -> Need:
    """The need follows from the rates, not from the count seen, which would stop unlucky runs early."""
    grave = _grave_outages(system, negligible=sample.response_time().relative_half_width / 10)
    if grave is None:
        return Need()
    time = sample.each("time")
    expected = grave.rate * time.sum()
    failures = sample.each("failures").sum(axis=0)
    warm_up = time.mean() * WARM_UP_SHARE / (1 - WARM_UP_SHARE)
    shortfall = MEMORIES_OF_WARM_UP * grave.time_to_clear / warm_up
    warning = None
    if min(expected, (failures * grave.weights)[grave.alike].sum()) < FAILURES_TRUSTED:
        warning = (
            f"Too few failures were seen for the answer or its interval to be trusted: "
            f"{failures[grave.alike].sum():,} of {grave.gravest.label} and others as grave, where "
            f"{FAILURES_TRUSTED / grave.weights[grave.alike].mean():,.0f} are needed. "
            "Use evaluate, which allows for rare failures, or raise max_jobs."
        )
    elif shortfall > 1:
        warning = (
            "The runs were too short for the longest outages, so the true times may be longer than these, "
            "by more than the interval says. Raise max_jobs, or use evaluate."
        )
    if expected * budget / sample.work < FAILURES_WORTH_SEEKING:
        return Need(warning=warning)
    return Need(FAILURES_WANTED / expected, MARGIN * shortfall, warning)
