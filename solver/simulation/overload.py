"""Overload, found before the run where the traffic equations can tell, and else from the run itself."""

import math

import numpy as np

from solver.arrays import Floats
from solver.errors import TooLarge, Unstable, Unsupported
from solver.network.traffic import check_stable
from solver.simulation.durations import duration
from solver.simulation.outages import can_lose_jobs, exposure, node_labels, places
from solver.simulation.replication import MAX_JOBS_PRESENT
from solver.simulation.sample import Sample
from solver.simulation.stopping_rules import Need
from solver.system import Node, System

# In standard errors.
BEYOND_DOUBT, LIKELY = 5, 3
# A load this high that cannot be told from 1 is reported as overload, and a lower one as too short a run.
NEARLY_FULL = 0.98
NODES_NAMED = 20


class OverloadWatch:
    """Making one raises `Unstable` if that is already plain."""

    def __init__(self, system: System) -> None:
        self._system = system
        beyond_equations = bool(system.shared_failures) or any(
            node.fails and node.on_failure == "lose_current" and node.service_cv != 1 for node in system.nodes
        )
        if not beyond_equations:
            check_stable(system)
        self._is_proven = not beyond_equations and (system.is_pool or not can_lose_jobs(system))
        self._saturation = np.array(list(map(_saturation_rate, system.nodes, *exposure(system))))

    def need(self, sample: Sample) -> Need:
        """Raises if a queue is plainly growing for good; asks for more if one might be."""
        if self._is_proven:
            return Need()
        load, error = self._loads(sample)
        gained = sample.by_node("arrived") - sample.by_node("completed") - sample.by_node("dropped")
        growth, growth_error = sample.rates(gained)
        overloaded = (load - BEYOND_DOUBT * error > 1) & (growth > LIKELY * growth_error)
        if overloaded.any():
            raise self._unstable(load * overloaded, "is overloaded, and its queue grows without bound")
        if (load + LIKELY * error < 1).all():
            return Need()
        return Need(length=4, warning="A node may be overloaded.")

    def conclude(self, sample: Sample) -> None:
        """The run is over: raises unless it ran to its end and every queue is known to be stable."""
        if sample.each("time").sum() > 0 and self.need(sample).warning:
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
                f"More than {MAX_JOBS_PRESENT:,} jobs were waiting at once, which is more than a simulation "
                "holds. Give the nodes a queue_limit, or use evaluate."
            )

    def _loads(self, sample: Sample) -> tuple[Floats, Floats]:
        rates, errors = sample.rates(sample.by_node("arrived"))
        return rates / self._saturation, errors / self._saturation

    def _unstable(self, load: Floats, finding: str) -> Unstable:
        system, named = self._system, places(self._system)
        worst = [index for index in np.argsort(-load)[:NODES_NAMED] if load[index] > 0]
        highest = float(load[worst[0]])
        # Where jobs are lost, loads are not in proportion to the arrival rate.
        scales = (
            highest > 1 and not can_lose_jobs(system) and system.outside_rates.sum() == system.arrival_rate
        )
        limit = system.arrival_rate / highest if scales else None
        return Unstable(
            f"In simulation, {node_labels(system)[worst[0]]} {finding}: it gets {highest:.1%} of the jobs it "
            "can clear." + (f" The highest stable arrival_rate is about {limit:.3g}." if limit else ""),
            nodes=[{"name": named[at][1], "stage": named[at][0], "load": float(load[at])} for at in worst],
            max_arrival_rate=limit,
        )


def _saturation_rate(node: Node, availability: float, failure_rate: float) -> float:
    """The rate at which jobs would leave the node, served or lost, if there were always more."""
    if node.queue_limit is not None or (failure_rate and node.on_failure in ("flush", "flush_waiting")):
        return math.inf
    rate = node.service_rate
    if failure_rate and node.on_failure == "lose_current":
        rate = failure_rate / duration(node.service_rate, node.service_cv).chance_of_interruption(
            failure_rate
        )
    return max(node.servers * rate * availability, 1e-100)
