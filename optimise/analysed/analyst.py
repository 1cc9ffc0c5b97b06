"""Figures of many set-ups of one pool, by the method `balanced`."""

from collections.abc import Sequence

import numpy as np

from optimise.request import Request
from optimise.simulated.evaluator import Case, Evaluator
from optimise.simulated.samples import Result, Sample, Unmeasured
from optimise.simulated.scenarios import (
    NO_NODE_LEFT,
    WITH_OUTAGES,
    Scenario,
    at_peak,
    still_gets_jobs,
    up_by_stage,
)
from optimise.work import BALANCED, Budget
from solver.balanced.analysis import Analysis, obstacle
from solver.model import routing
from solver.pool.solution import Measure
from solver.simulation.engine.outages import causes
from solver.simulation.method import SIMULATION
from solver.system import Stage, System

# Making a system at new weights, for each of its nodes.
_SECONDS_A_NODE = 5e-6
_OUTAGES_OVER_PRECISION = 2
# A loss is trusted if its error is within this share of it, or within this share of the jobs.
_LOSS_ERROR, _SLIGHT_LOSS = 0.3, 1e-5


def can_analyse(system: System, request: Request) -> bool:
    """Whether a search may use the analysis. It cannot follow an outage through which a node gets jobs."""
    if request.method == SIMULATION.name or obstacle(system) is not None:
        return False
    is_selective = system.stages[0].strategy == "selective"
    return is_selective or not any(still_gets_jobs(system, cause) for cause in causes(system))


def is_trusted(analyst: Evaluator, system: System, plainest: System) -> bool:
    """A search seeks out the weights that the analysis flatters, so the plainest must be trusted too."""
    samples = analyst.samples([(system, WITH_OUTAGES), (plainest, WITH_OUTAGES)])
    return all(each.is_trusted for each in samples if each)


class Analyst(Evaluator):
    """It charges its budget, but answers even when that is spent."""

    def __init__(self, request: Request, budget: Budget, percentiles: Sequence[float] = ()) -> None:
        super().__init__(request, budget, percentiles)
        self._analyses: dict[tuple[int, bool], tuple[Analysis, float, float]] = {}

    def _evaluate(self, cases: Sequence[Case]) -> list[Result]:
        return [self._analysed(*case) for case in cases]

    def _negligible(self, scenario: Scenario, calm: Sample, measure: Measure) -> float:
        """Most of what they add is the same at any weights, and the search looks again where it ends."""
        return _OUTAGES_OVER_PRECISION * self.request.precision * calm.values[measure]

    def _analysed(self, system: System, scenario: Scenario) -> Result:
        stage, up = system.stages[0], up_by_stage(system, scenario.down or ())[0]
        if not up.any():
            return NO_NODE_LEFT
        has_outages = scenario.down is None and bool(scenario.rare_outages)
        analysis, calm_seconds, seconds = self._analysis(
            system, scenario.at_peak and bool(system.load_profile)
        )
        self.budget.charge(seconds if has_outages else calm_seconds)
        # To the analysis a node that is out of service is a standby that is never needed.
        weights = routing.split(stage.weights, up) if scenario.down else stage.weights
        found = analysis.at(
            weights, self.percentiles, traffic=scenario.traffic, slowed=scenario.slowed, outages=has_outages
        )
        if not found.is_stable:
            return _unstable(found.load)
        values: dict[Measure, float] = {"mean": found.mean, "loss": found.loss}
        values |= {percent: found.percentiles[percent] for percent in self.percentiles}
        is_loss_trusted = found.loss_error <= max(_LOSS_ERROR * found.loss, _SLIGHT_LOSS)
        # A queue limit cuts off the far tail of a wait, so a rough wait can hide any loss there.
        if not found.is_trusted and any(node.queue_limit for node in stage.nodes):
            is_loss_trusted = False
        return Sample(
            values=values,
            replicates={measure: np.array([value]) for measure, value in values.items()},
            method=BALANCED.name,
            throughputs=found.throughputs[up],
            offered_rates=found.offered_rates[up],
            model_error=found.error,
            percentile_error=found.percentile_error,
            is_trusted=found.is_trusted and is_loss_trusted and not _can_stay_overloaded(stage, found.load),
            is_loss_trusted=is_loss_trusted,
        )

    def _analysis(self, system: System, is_at_peak: bool) -> tuple[Analysis, float, float]:
        """With the seconds that it takes without outages, and with them."""
        if (key := (self._key(system)[0], is_at_peak)) not in self._analyses:
            placed = at_peak(system) if is_at_peak else system
            calm, making = Scenario(down=()).of(placed), _SECONDS_A_NODE * len(system.nodes)
            assert calm is not None
            self._analyses[key] = (
                Analysis(placed),
                BALANCED.cost(calm) + making,
                BALANCED.cost(placed) + making,
            )
        return self._analyses[key]


def _can_stay_overloaded(stage: Stage, load: float) -> bool:
    """Retries, or a node that finishes fewer jobs as it fills, can sustain an overload unseen here."""
    if stage.timeout and stage.retries and load * (1 + stage.retries) >= 1:
        return True
    return any(node.slowdown and node.best_servers < node.usable_servers for node in stage.nodes)


def _unstable(load: float) -> Unmeasured:
    if load >= 1:
        return Unmeasured.at_load(load)
    return Unmeasured(
        "overloaded",
        f"The load is {load:.0%} with all nodes up, and outages or retries take it past what they can serve.",
    )
