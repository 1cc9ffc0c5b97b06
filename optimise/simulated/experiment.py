"""Figures of many set-ups on the same random numbers.

With x_r and y_r two set-ups' figures in replication r of n, the standard error of log(x / y) is the standard
deviation of x_r / x - y_r / y over the root of n. What the runs have in common cancels in that difference
(common random numbers: Law, Simulation Modeling and Analysis, chapter 11).
"""

import math
from collections.abc import Collection, Sequence
from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from optimise.baselines import Figures
from optimise.request import Request, value_in
from optimise.simulated.plans import plan_for
from optimise.simulated.scenarios import USUAL, Scenario
from solver.arrays import Floats
from solver.errors import Unstable
from solver.interface import Question
from solver.methods import METHODS, choose_method
from solver.pool.solution import Measure
from solver.simulation.method import SIMULATION
from solver.simulation.model import check_size
from solver.simulation.trials import Plan, run_trial
from solver.system import System

# Analysis has no noise, so it stands in for a trial if it takes no longer than one at this slow pace.
_JOBS_A_SECOND = 5e5


@dataclass(frozen=True, eq=False)
class Sample:
    """One set-up's figures in one scenario."""

    values: dict[Measure, float]
    replicates: dict[Measure, Floats]
    offered_rates: Floats
    """Tries sent to each node per unit time with all up. Analysis leaves it empty."""
    jobs: int

    def error(self, measure: Measure, other: "Sample | None" = None, scale: float = 1.0) -> float:
        """The standard error of this figure, less `scale` times the other's."""
        differences = self.replicates[measure] - (scale * other.replicates[measure] if other else 0.0)
        if not np.isfinite(differences).all():
            return self.values[measure]
        return float(differences.std(ddof=1)) / math.sqrt(len(differences))

    def error_beside(self, measure: Measure, other: "Sample") -> float:
        """The standard error that bears on which figure is larger. Noise that scales both alike does not."""
        value, others = self.values[measure], other.values[measure]
        scale = value / others if value and others else 1.0
        return self.error(measure, other, scale) / max(scale, 1.0)

    def relative_error(self, measure: Measure, other: "Sample | None" = None) -> float:
        """The standard error of the logarithm of this figure, or of its ratio to the other's."""
        value = self.values[measure]
        if other is None or not other.values[measure]:
            return self.error(measure) / value if value else 0.0
        if not value:
            return other.relative_error(measure)
        return self.error(measure, other, value / other.values[measure]) / value

    def figures(self, measure: Measure) -> Figures:
        return Figures(
            self.values["mean"],
            self.values["loss"],
            self.values[measure],
            loss_half_width_95=2 * self.error("loss"),
            replicates=self.replicates[measure] if self.jobs else None,
        )


class Experiment:
    """One draw of arrivals, work and outages. A set-up that overloads a node has the sample None."""

    def __init__(
        self,
        around: System,
        request: Request,
        seed: int,
        jobs: int,
        *,
        replications: int = 4,
        percentiles: Sequence[float] = (),
        calm: Collection[Scenario] = (),
    ) -> None:
        """Rare outages are sampled where they hurt `around`, but left out of the `calm` scenarios.

        Each trial simulates about `jobs` jobs between outages. Samples have the mean, the loss, the request's
        objective and `percentiles`.
        """
        check_size(around)
        self._around, self._request, self._calm = around, request, calm
        self._percentiles = tuple(dict.fromkeys((*request.objective_percentiles, *percentiles)))
        self._seed, self.jobs, self._replications = seed, jobs, replications
        self._plans: dict[Scenario, Plan] = {}
        self._methods: dict[object, str | None] = {}
        self._samples: dict[object, Sample | None] = {}

    @property
    def trials(self) -> int:
        return len(self._samples)

    @property
    def spent(self) -> int:
        """In simulated jobs."""
        return sum(sample.jobs for sample in self._samples.values() if sample)

    def sample(self, system: System, scenario: Scenario = USUAL) -> Sample | None:
        return self.samples([(system, scenario)])[0]

    def samples(self, wanted: Sequence[tuple[System, Scenario]]) -> list[Sample | None]:
        """Those not yet known are spread over the request's mapper."""
        wanted = [(system, self.settled(scenario)) for system, scenario in wanted]
        keys = [(identity(system), scenario) for system, scenario in wanted]
        tasks = {}
        for key, (system, scenario) in dict(zip(keys, wanted, strict=True)).items():
            if key not in self._samples:
                if (placed := scenario.of(system)) is None:
                    self._samples[key] = None
                else:
                    tasks[key] = placed, self._method(placed, scenario) or self._plan(scenario)
        measure = partial(_measure, self._percentiles, self._replications)
        mapper = self._request.mapper if len(tasks) > 1 else map
        self._samples.update(zip(tasks, mapper(measure, list(tasks.values())), strict=True))
        return [self._samples[key] for key in keys]

    def settled(self, scenario: Scenario) -> Scenario:
        """With the question of rare outages decided."""
        if scenario.rare_outages is not None:
            return scenario
        return replace(scenario, rare_outages=scenario not in self._calm)

    def outages_matter(self, system: System, scenario: Scenario, measure: Measure) -> bool:
        """Whether rare outages change the figure by more than the precision that was asked for."""
        both = [replace(scenario, rare_outages=each) for each in (True, False)]
        full, calm = self.samples([(system, each) for each in both])
        if full is None or calm is None:
            return True
        allowed = self._request.precision * full.values[measure]
        if full.jobs and self._plan(both[0]).scales.background:
            # Then the two runs share no random numbers.
            allowed += 2 * calm.error(measure)
        return abs(full.values[measure] - calm.values[measure]) > allowed

    def _plan(self, scenario: Scenario) -> Plan:
        if scenario not in self._plans:
            placed = scenario.of(self._around)
            assert placed is not None
            self._plans[scenario] = plan_for(
                placed, scenario, seed=self._seed, jobs=self.jobs, replications=self._replications
            )
        return self._plans[scenario]

    def _method(self, placed: System, scenario: Scenario) -> str | None:
        """An analysis that is quick enough. It is chosen once for a rule, so that like is set beside like."""
        if (
            self._request.method == SIMULATION.name
            or scenario.unseen
            or scenario.at_peak
            or not placed.is_pool
        ):
            return None
        key = replace(scenario, rare_outages=None), placed.stages[0].dispatch, placed.stages[0].strategy
        if key not in self._methods:
            method = choose_method(placed, Question(percentiles=self._percentiles))
            is_quick = method is not SIMULATION and method.cost(placed) * _JOBS_A_SECOND <= self.jobs
            self._methods[key] = method.name if is_quick else None
        return self._methods[key]


def identity(system: System) -> object:
    """What sets apart the set-ups of one system."""
    return tuple(
        (stage.dispatch, stage.weights.astype(np.float32).tobytes(), repr(stage.routing_table))
        for stage in system.stages
    )


def _measure(
    percentiles: Sequence[float], replications: int, task: tuple[System, Plan | str]
) -> Sample | None:
    system, how = task
    measures: list[Measure] = ["mean", "loss", *percentiles]
    if isinstance(how, str):
        try:
            report = METHODS[how].solve(system, Question(method=how, percentiles=percentiles))
        except Unstable:
            return None
        values = {each: value_in(report, each) for each in measures}
        return Sample(values, {each: np.full(replications, values[each]) for each in values}, np.zeros(0), 0)
    trial = run_trial(system, how, percentiles=percentiles)
    values = {each: trial.value(each) for each in measures}
    if trial.overloaded or not 0 < values["mean"] < math.inf:
        return None
    return Sample(values, {each: trial.replicates(each) for each in values}, trial.offered_rates, trial.jobs)
