"""Overload that only the run itself can show."""

import numpy as np

from solver.arrays import Floats
from solver.errors import TooLarge, Unstable, Unsupported
from solver.simulation.engine import event_loop
from solver.simulation.engine.outages import lossy_stages, node_labels, places
from solver.simulation.stability.before_run import check_stable
from solver.simulation.stability.forced_load import most_forced_load
from solver.simulation.stability.retry_storms import retry_storm_warnings
from solver.simulation.statistics.sample import ReplicationSample
from solver.simulation.statistics.stopping_rules import Requirement
from solver.system import System
from solver.wording import rate_text

# In standard errors.
BEYOND_DOUBT, LIKELY = 5, 3
# A load this high that cannot be told from 1 is reported as overload, and a lower one as too short a run.
NEARLY_FULL = 0.98
NODES_NAMED = 20


class OverloadWatch:
    """Making one raises `Unstable` if that is already plain."""

    def __init__(self, system: System, mean_factor: float) -> None:
        self._system, self._capacities = system, check_stable(system, mean_factor)

    def requirement(self, sample: ReplicationSample) -> Requirement:
        """Raises if a queue is plainly growing for good; asks for more if one might be."""
        if self._capacities.is_proven or not sample.each("time").sum():
            return Requirement()
        load, error = self._loads(sample)
        left = sum(sample.by_queue(name) for name in ("served", "dropped", "overflowed"))
        gained = sample.by_queue("arrived") - left
        stage_of, count = sample.model.start.nodes["stage"], sample.model.node_count
        for queue in range(count, len(stage_of)):
            gained[:, :count] += np.outer(gained[:, queue], stage_of[:count] == stage_of[queue])
        growth, growth_error = sample.rates(gained[:, :count])
        overloaded = (load - BEYOND_DOUBT * error > 1) & (growth > LIKELY * growth_error)
        if overloaded.any():
            raise self._unstable(load * overloaded, "is overloaded, and its queue grows without bound")
        if (load + LIKELY * error < 1).all():
            return Requirement()
        return Requirement(length=4, warning="A node may be overloaded.")

    def conclude(self, sample: ReplicationSample) -> None:
        """The run is over: raises unless it ran to its end and every queue is known to be stable."""
        if self.requirement(sample).warning:
            load, error = self._loads(sample)
            doubtful = load * (load + LIKELY * error >= 1)
            if doubtful.max() >= NEARLY_FULL:
                raise self._unstable(doubtful, "is overloaded, or too near it for the simulation to tell")
            if not sample.each("out_of_room").any():
                raise Unsupported(
                    f"The run was too short to tell whether {node_labels(self._system)[doubtful.argmax()]} "
                    "is overloaded. Raise max_jobs.",
                    field="max_jobs",
                )
        if sample.each("out_of_room").any():
            raise TooLarge(
                f"More than {event_loop.MAX_JOBS_PRESENT:,} jobs were waiting at once, which is more than "
                "a simulation holds. Give the nodes a queue_limit, or use an analysis if one applies."
            )

    def _loads(self, sample: ReplicationSample) -> tuple[Floats, Floats]:
        """Each node's, and its standard error."""
        saturation, stages = self._capacities.saturation, sample.model.start.stages
        admitted = (sample.by_queue("arrived") - sample.by_queue("overflowed"))[:, : len(saturation)]
        load, error = sample.rates(admitted / saturation)
        stage_of = sample.model.start.nodes["stage"]
        for index in np.flatnonzero(stages["counts_jobs"]).tolist():
            # Such a rule may keep a node always busy, so its load is the stage's unless it is plainly more.
            members = (stage_of[: len(saturation)] == index) & (admitted.sum(axis=0) > 0)
            held = (sample.by_queue("arrived") - sample.by_queue("served"))[:, len(saturation) :]
            jobs = admitted[:, members].sum(axis=1) + held[:, stage_of[len(saturation) :] == index].sum(
                axis=1
            )
            pooled = members & (load - BEYOND_DOUBT * error <= 1)
            if (members & ~pooled).any() and self._can_level(index, sample.rates(jobs[:, None])[0][0]):
                pooled = members
            if pooled.any():
                load[pooled], error[pooled] = sample.rates(jobs[:, None] / saturation[members].sum())
        return load, error

    def _can_level(self, index: int, rate: float) -> bool:
        """Whether the stage's rule will in the end turn enough jobs from any node that gets too many."""
        stages, known = self._system.stages, self._capacities
        first = sum(len(stage.nodes) for stage in stages[:index])
        own = slice(first, first + len(stages[index].nodes))
        load = most_forced_load(self._system, stages[index], known.saturation[own], known.availability[own])
        return rate * load < 1

    def _unstable(self, load: Floats, finding: str) -> Unstable:
        system, named = self._system, places(self._system)
        worst = [index for index in np.argsort(-load)[:NODES_NAMED] if load[index] > 0]
        highest = float(load[worst[0]])
        # Where jobs are lost, loads are not in proportion to the arrival rate.
        scales = (
            highest > 1
            and not any(lossy_stages(system))
            and system.outside_rates.sum() == system.arrival_rate
        )
        limit = system.arrival_rate / highest if scales else None
        return Unstable(
            f"In simulation, {node_labels(system)[worst[0]]} {finding}: it gets {highest:.1%} of the jobs it "
            "can clear."
            + (
                f" The highest stable arrival_rate is about {rate_text(float(f'{limit:.3g}'))}."
                if limit
                else ""
            )
            + "".join(f" {each}" for each in retry_storm_warnings(system)),
            nodes=[{"name": named[at][1], "stage": named[at][0], "load": float(load[at])} for at in worst],
            max_arrival_rate=limit,
        )
