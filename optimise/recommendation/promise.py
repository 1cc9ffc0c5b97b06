"""Safe weights: in a surge or any one outage, hardly slower than capacity weights, and no lossier.

Where capacity weights overload a node themselves there is no mean to compare. Then the time that a new job
would wait grows at the rate sum_k s_k max(0, load_k - 1), with s_k node k's share of the jobs, and the
promise is kept on that rate.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from optimise.simulated.constraints import FAR, Constraint, extra_loss, logarithms
from optimise.simulated.experiment import Experiment
from optimise.simulated.scenarios import MOST_OUTAGES, Scenario, still_gets_jobs, telling_outages
from solver.arrays import Floats
from solver.margin import all_up, unit_loads
from solver.model.arrivals import mean_factor
from solver.network.traffic import carried
from solver.pool.solution import Measure
from solver.system import System

MOST_SLOWDOWN = 1.1
# A search stays two standard errors inside the promise, but within this range.
_MARGINS = (0.005, 0.06)
# Above this load a queue takes longer to settle than a trial lasts, so trials would flatter it. A search goes
# beyond it only as far as capacity weights do.
_SETTLING_LOAD = 0.95
# A wait that grows more slowly than this, per unit time, counts as steady.
_SLOWEST_GROWTH = 1e-3
# Tuned weights suffer most when a large or quick node is out. A search's rounds try only so many outages.
_MAJOR_OUTAGES = 3


@dataclass(frozen=True, eq=False)
class Promise(Constraint):
    """In one scenario."""

    scenario: Scenario
    reference: System
    """At capacity weights, under the same rule."""
    times: Sequence[Measure]
    """The mean, and any percentile that is the objective."""
    is_minor: bool = False

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(system, self.scenario), (self.reference, self.scenario)]

    def excesses(self, experiment: Experiment, system: System, *, with_margin: bool) -> Floats:
        """One for each time, then one for the loss, and one for the load."""
        sample, usual = experiment.samples(self.needs(system))
        excesses = np.full(len(self.times) + 2, -1.0)
        placed, reference = self.scenario.of(system), self.scenario.of(self.reference)
        if placed is None or reference is None:
            return excesses
        if usual is None:
            allowed = MOST_SLOWDOWN * _growth(reference) + _SLOWEST_GROWTH
            excesses[-1] = max(math.log((_growth(placed) + _SLOWEST_GROWTH / 2) / allowed), -1.0)
            return excesses
        if with_margin:
            busiest = float(_loads(reference).max())
            allowed = max(_SETTLING_LOAD, busiest + abs(1 - busiest) * (1 - 1 / MOST_SLOWDOWN))
            excesses[-1] = logarithms(_loads(placed) / allowed).max()
        if sample is None:
            excesses[: len(self.times)] = FAR
            return excesses
        for at, time in enumerate(self.times):
            margin = np.clip(2 * sample.relative_error(time, usual), *_MARGINS) if with_margin else 0.0
            excesses[at] = math.log(sample.values[time] / usual.values[time] / MOST_SLOWDOWN) + margin
        excesses[-2] = extra_loss(sample, usual, with_margin=with_margin)
        return excesses


def outage_scenarios(system: System, most: int = MOST_OUTAGES) -> dict[str, Scenario]:
    """By the name of the node or shared failure, for the system's own weights."""
    return {
        cause.name if system.is_pool else cause.label: (
            Scenario(unseen=cause) if still_gets_jobs(system, cause) else Scenario(down=tuple(cause.nodes))
        )
        for cause in telling_outages(system, most)[0]
    }


def promises(system: System, reference: System, surge: float, times: Sequence[Measure]) -> list[Promise]:
    """For the surge, and for each outage that tells on `system`."""
    # Where outages rule the mean, they would hide what the surge does between them.
    surges = [Scenario(traffic=surge, rare_outages=each) for each in (False, None)]
    major = [*surges, *outage_scenarios(system, _MAJOR_OUTAGES).values()]
    scenarios = dict.fromkeys([*major, *outage_scenarios(system).values()])
    return [Promise(scenario, reference, times, scenario not in major) for scenario in scenarios]


def _loads(system: System) -> Floats:
    """Each node's load with all up, or 0 if it turns any excess away."""
    rates = mean_factor(system) * carried(system, system.outside_rates, None)
    loads = [
        rate * unit_loads(stage, all_up(stage))[0] for stage, rate in zip(system.stages, rates, strict=True)
    ]
    return np.where([node.queue_limit is None for node in system.nodes], np.concatenate(loads), 0.0)


def _growth(system: System) -> float:
    speeds, capacities = np.array([(node.speed, node.capacity) for node in system.nodes]).T
    sent = _loads(system) * speeds
    return float(sent @ np.maximum(sent / capacities - 1, 0.0) / max(sent.sum(), 1e-300))
