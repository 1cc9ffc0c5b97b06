"""The safety check: under stress, a set-up is hardly slower than a reference, and loses no more.

In a surge or any one outage the reference is capacity weights under the same rule. With any one node slowed
it is plain least connections, which needs no knowledge of speeds, if the balancer has that.

Where the reference overloads a node itself there is no mean to compare. The check is then made on the rate at
which the backlog grows.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Literal

import numpy as np

from optimise.simulated.constraints import FAR, Constraint, extra_loss, logarithms
from optimise.simulated.evaluator import Evaluator
from optimise.simulated.samples import Sample, Unmeasured
from optimise.simulated.scenarios import (
    NO_NODE_LEFT,
    Scenario,
    significant_nodes,
    significant_outages,
    still_gets_jobs,
)
from solver.arrays import Floats
from solver.pool.solution import Measure
from solver.system import System

Stress = Literal["surge", "outage", "slow"]

MOST_SLOWDOWN = 1.1
# A search stays two standard errors inside the bound, but within this range.
_MARGINS = (0.005, 0.06)
# Above this load a queue takes longer to settle than a trial lasts, so trials would flatter it. A search goes
# beyond it only as far as the reference does.
_SETTLING_LOAD = 0.95
# A wait that grows more slowly than this, per unit time, counts as steady.
_SLOWEST_GROWTH = 1e-3


@dataclass(frozen=True, eq=False)
class SafetyCheck(Constraint):
    """In one scenario."""

    stress: Stress
    scenario: Scenario
    reference: System
    times: Sequence[Measure]
    """The mean, and any percentile that is the objective."""
    is_minor: bool = False

    def needs(self, system: System) -> list[tuple[System, Scenario]]:
        return [(system, self.scenario), (self.reference, self.scenario)]

    def excesses(self, evaluator: Evaluator, system: System, *, with_margin: bool) -> Floats:
        """One for each time, then one for the loss, and one for the load."""
        own, reference = evaluator.results(self.needs(system))
        excesses = np.full(len(self.times) + 2, -1.0)
        if own is NO_NODE_LEFT:
            return excesses
        if isinstance(reference, Unmeasured):
            allowed = MOST_SLOWDOWN * self.scenario.backlog_growth(self.reference) + _SLOWEST_GROWTH
            growth = self.scenario.backlog_growth(system) + _SLOWEST_GROWTH / 2
            excesses[-1] = max(math.log(growth / allowed), -1.0)
            return excesses
        if isinstance(own, Unmeasured) or (with_margin and own.jobs):
            excesses[-1] = self._excess_load(system)
        if isinstance(own, Unmeasured):
            # A run that gave up is judged by its load, but a search does not move to such weights.
            excesses[: len(self.times)] = FAR if own.is_overload or with_margin else -1.0
            return excesses
        for at, time in enumerate(self.times):
            margin = _margin(own, reference, time) if with_margin else 0.0
            excesses[at] = math.log(own.values[time] / reference.values[time] / MOST_SLOWDOWN) + margin
        excesses[-2] = extra_loss(own, reference, with_margin=with_margin)
        return excesses

    def error(self, evaluator: Evaluator, system: System) -> float:
        """The larger error of its two figures, if they come from an analysis that is not trusted."""
        samples = filter(None, evaluator.samples(self.needs(system)))
        errors = [each.model_error_in(self.times[-1]) for each in samples if not each.is_trusted]
        return min(max(errors, default=0.0), 1.0)

    def _excess_load(self, system: System) -> float:
        busiest = float(self.scenario.loads(self.reference).max())
        allowed = max(_SETTLING_LOAD, busiest + abs(1 - busiest) * (1 - 1 / MOST_SLOWDOWN))
        return float(logarithms(self.scenario.loads(system) / allowed).max())


def _margin(own: Sample, reference: Sample, time: Measure) -> float:
    return float(
        np.clip(2 * own.relative_error(time, reference) + own.model_error_beside(time, reference), *_MARGINS)
    )


def outage_scenarios(system: System, most: int) -> dict[str, Scenario]:
    """By the name of the node or shared failure, for the system's own weights; the most significant first."""
    return {
        cause.name if system.is_pool else cause.label: (
            Scenario(unseen=cause) if still_gets_jobs(system, cause) else Scenario(down=tuple(cause.nodes))
        )
        for cause in significant_outages(system, most)[0]
    }


def slow_scenarios(system: System, share: float, most: int) -> dict[str, Scenario]:
    """As `outage_scenarios`, with one node at this share of its speed. Empty if that is all of it."""
    names = [
        node.name if system.is_pool else f"{stage.name}.{node.name}"
        for stage in system.stages
        for node in stage.nodes
    ]
    positions = significant_nodes(system, most)[0] if share < 1 else []
    return {names[at]: Scenario(down=(), slowed=(at, share)) for at in positions}
