"""Rounds of replications, each planned from the one before, until the answer can be trusted."""

import math
from collections.abc import Sequence
from functools import partial

import numpy as np

from solver.errors import Invalid, TooLarge, Unsupported
from solver.features import NODE_FIELDS, Feature, features
from solver.margin import with_margin
from solver.precision import check_percentiles
from solver.progress import Mapper, OnProgress, Progress, ignore_progress
from solver.report import Report
from solver.simulation.model import build_model
from solver.simulation.overload import OverloadWatch
from solver.simulation.replication import replicate
from solver.simulation.sample import Sample
from solver.simulation.stopping_rules import Need, outage_need, precision_need, settling_need
from solver.simulation.summary import summarise
from solver.system import System

SUPPORTED = NODE_FIELDS | {
    Feature.NETWORK,
    Feature.SHARED_FAILURES,
    Feature.ROUTING_TABLE,
    Feature.WIDE_ROUTING_TABLE,
    Feature.STEADY_REPAIRS,
    Feature.SERVICE_CV,
}
MIN_JOBS, DEFAULT_MAX_JOBS, MAX_JOBS = 1_000, 300_000_000, 10_000_000_000
MAX_SERVERS_IN_ALL = 5_000_000
REPLICATIONS, FEWEST_ADDED = 24, 8
PILOT_LENGTH = 10_000
# A sample that needs less than this factor is added to. Otherwise longer replications replace it.
WORTH_REPLACING = 4
# Replications that were too short say little of what is needed, so the next are at most this much longer.
LONGEST_STRIDE = 12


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
    """Run until the mean response time's 95% half-width is `precision` of it, or `max_jobs` is spent.

    Each arrival at a stage and each failure of a node counts as one job against `max_jobs`.
    The answer depends on the seed, but not on the `mapper` that runs the replications.
    """
    _check(system, seed, precision, percentiles, max_jobs)
    percents = list(dict.fromkeys(percentiles))
    watch = OverloadWatch(system)
    model = build_model(system, with_histograms=bool(percents))
    rounds = _Rounds(seed, max_jobs, mapper, progress)

    # The pilot only sizes the next round. Stopping as soon as a sample looks precise would favour
    # those that missed the long outages.
    sample, count = Sample(model, min(PILOT_LENGTH, max_jobs // (8 * REPLICATIONS))), REPLICATIONS
    needs: list[Need] = []
    while count:
        is_pilot = not rounds.spent
        rounds.run(sample, count)
        if sample.each("out_of_room").any():
            break
        needs = [Need(length=LONGEST_STRIDE, warning="No job completed.")]
        if sample.has_answer:
            needs = [
                watch.need(sample),
                outage_need(system, sample, max_jobs),
                settling_need(sample),
                precision_need(sample, precision),
            ]
        sample, count = _plan(sample, needs, rounds.left, is_pilot)

    watch.conclude(sample)
    if not sample.has_answer:
        raise Unsupported(
            f"No job was seen to complete in a measurable time within max_jobs ({max_jobs:,}), against which "
            "every failure and every visit to a stage counts. Check the rates' units, raise max_jobs, or "
            "use evaluate.",
            field="max_jobs",
        )
    return with_margin(system, summarise(system, sample, percents, needs, seed=seed, jobs=rounds.jobs))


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
    if (servers := sum(node.usable_servers for node in system.nodes)) > MAX_SERVERS_IN_ALL:
        raise TooLarge(
            f"The system has {servers:,} servers; a simulation's limit is {MAX_SERVERS_IN_ALL:,}.",
            field="servers",
        )


def _plan(sample: Sample, needs: list[Need], left: int, is_pilot: bool) -> tuple[Sample, int]:
    """The sample to run on next, and how many replications to add to it: 0 to stop."""
    unmet = [need for need in needs if need.warning and max(need.work, need.length) > 1]
    if not unmet and not is_pilot:
        return sample, 0
    more_work, more_length = max(need.work for need in needs), max(need.length for need in needs)
    too_short = any(need.length > 1 for need in unmet)
    if is_pilot or too_short or more_work >= WORTH_REPLACING:
        work = max(sample.work * max(more_work, 2), sample.length * REPLICATIONS * more_length)
        if too_short:
            work = min(work, sample.work * LONGEST_STRIDE)
        # If this round were too short as well, there would be no room for one twice as long.
        if work > (left / 3 if too_short else left):
            work = left
        if work >= 2 * sample.work:
            return Sample(sample.model, int(work) // REPLICATIONS), REPLICATIONS
    wanted = max(math.ceil(len(sample.replications) * (more_work - 1)), FEWEST_ADDED)
    return sample, min(wanted, left // sample.length) if more_work > 1 else 0


class _Rounds:
    """Runs replications, each on a seed of its own, and keeps account of the budget."""

    def __init__(self, seed: int, budget: int, mapper: Mapper, progress: OnProgress) -> None:
        self._seeds = np.random.SeedSequence(seed)
        self._mapper, self._progress = mapper, progress
        self.left, self.spent, self.jobs = int(budget), 0, 0

    def run(self, sample: Sample, count: int) -> None:
        total = self.spent + count * sample.length

        def report(work: int) -> None:
            self._progress(Progress("Simulating", self.spent + work, total))

        # Only a replication in this process can report from inside.
        task = partial(
            replicate, sample.model, sample.length, on_work=report if self._mapper is map else None
        )
        report(0)
        for replication, counts, node_counts in self._mapper(task, self._seeds.spawn(count)):
            sample.add(replication, counts, node_counts)
            self.spent += sample.length
            self.left -= sample.length
            self.jobs += replication.entered
            report(0)
