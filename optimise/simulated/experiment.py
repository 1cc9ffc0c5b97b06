"""Figures of many set-ups, simulated on the same random numbers."""

import math
from collections.abc import Sequence
from dataclasses import replace
from functools import partial
from typing import Literal

from optimise.request import Request
from optimise.simulated.evaluator import Case, Evaluator
from optimise.simulated.plans import plan_for
from optimise.simulated.samples import Result, Sample, Unmeasured
from optimise.simulated.scenarios import NO_NODE_LEFT, Scenario
from optimise.work import BALANCED, HOW_TO_ASK_FOR_MORE, Budget
from solver.errors import Unstable
from solver.interface import Question
from solver.methods import METHODS, choose_method
from solver.pool.solution import Measure
from solver.simulation.engine.model import check_size
from solver.simulation.method import SIMULATION
from solver.simulation.statistics.cost import JOBS_A_SECOND
from solver.simulation.trials import Plan, run_trial
from solver.system import System

# An exact analysis has no noise, so it stands in for a trial if it takes at most this many times as long.
_WORTH_OF_NO_NOISE = 10
# Preparing a trial takes as long as simulating this many jobs, and this many more for each node.
_JOBS_TO_PREPARE, _JOBS_TO_PREPARE_A_NODE = 15_000, 1_000
# One trial may overrun its plan by up to this share of what is left of the budget, within these factors.
_SHARE_FOR_OVERRUN, _OVERRUNS = 0.1, (4, 100)
_OUT_OF_BUDGET = Unmeasured("undecided", f"The work allowed was spent before this run. {HOW_TO_ASK_FOR_MORE}")


class Experiment(Evaluator):
    """One draw of arrivals, work and outages. A trial that the budget cannot pay for is undecided."""

    def __init__(
        self,
        around: System,
        request: Request,
        budget: Budget,
        seed: int,
        jobs: int,
        *,
        replications: int = 4,
        percentiles: Sequence[float] = (),
    ) -> None:
        """Rare outages are sampled where they hurt `around`. A trial has about `jobs` jobs between them."""
        super().__init__(request, budget, percentiles)
        check_size(around)
        self._around, self._seed, self.jobs, self._replications = around, seed, jobs, replications
        self._plans: dict[Scenario, Plan] = {}
        self._methods: dict[object, str | None] = {}

    def seconds(self, scenario: Scenario) -> float:
        """What one trial is expected to take. Nothing is run."""
        return self._seconds_for(self._plan(self.settled(scenario)).jobs)

    def _seconds_for(self, jobs: int) -> float:
        return (jobs + _JOBS_TO_PREPARE + _JOBS_TO_PREPARE_A_NODE * len(self._around.nodes)) / JOBS_A_SECOND

    def _evaluate(self, cases: Sequence[Case]) -> list[Result]:
        """The trials are spread over the request's mapper."""
        results: dict[int, Result] = {}
        tasks: dict[int, tuple[System, Plan | str, int]] = {}
        left = self.budget.left
        for at, (system, scenario) in enumerate(cases):
            if (placed := scenario.of(system)) is None:
                results[at] = NO_NODE_LEFT
            elif method := self._method(placed, scenario):
                tasks[at] = placed, method, 0
            elif left > 0 and (seconds := self.seconds(scenario)) <= left:
                overrun = min(max(int(_SHARE_FOR_OVERRUN * left / seconds), _OVERRUNS[0]), _OVERRUNS[1])
                tasks[at], left = (placed, self._plan(scenario), overrun), left - seconds
            else:
                results[at] = _OUT_OF_BUDGET
                self.budget.note_shortage()
        mapper = self.request.mapper if len(tasks) > 1 else map
        outcomes = mapper(partial(_measure, self.percentiles), list(tasks.values()))
        for at, (result, jobs) in zip(tasks, outcomes, strict=True):
            self.budget.charge(self._seconds_for(jobs))
            results[at] = _with_load(result, *cases[at])
        return [results[at] for at in range(len(cases))]

    def _negligible(self, scenario: Scenario, calm: Sample, measure: Measure) -> float:
        """With long outages in the background, the two runs share no random numbers, so noise is added."""
        has_background = calm.jobs and self._plan(replace(scenario, rare_outages=True)).scales.background
        return self.request.precision * calm.values[measure] + (
            2 * calm.error(measure) if has_background else 0.0
        )

    def _plan(self, scenario: Scenario) -> Plan:
        if scenario not in self._plans:
            placed = scenario.of(self._around)
            assert placed is not None
            self._plans[scenario] = plan_for(
                placed, scenario, seed=self._seed, jobs=self.jobs, replications=self._replications
            )
        return self._plans[scenario]

    def _method(self, placed: System, scenario: Scenario) -> str | None:
        """An exact analysis that is quick enough. It is chosen once for a rule, to compare like with like."""
        stage = placed.stages[0]
        if (
            self.request.method == SIMULATION.name
            or scenario.unseen
            or scenario.at_peak
            or not placed.is_pool
        ):
            return None
        key = replace(scenario, rare_outages=None), stage.dispatch, stage.strategy
        if key not in self._methods:
            method = choose_method(placed, Question(percentiles=self.percentiles))
            is_quick = method not in (SIMULATION, BALANCED) and (
                method.cost(placed) * JOBS_A_SECOND <= _WORTH_OF_NO_NOISE * self.jobs
            )
            self._methods[key] = method.name if is_quick else None
        return self._methods[key]


def _with_load(result: Result, system: System, scenario: Scenario) -> Result:
    is_unexplained = isinstance(result, Unmeasured) and result.is_overload and result.load is None
    if is_unexplained and (load := float(scenario.loads(system).max())) >= 1:
        return Unmeasured.at_load(load)
    return result


def _measure(percentiles: Sequence[float], task: tuple[System, Plan | str, int]) -> tuple[Result, int]:
    """The result, and its cost in simulated jobs."""
    system, how, overrun = task
    if isinstance(how, str):
        try:
            report = METHODS[how].solve(system, Question(method=how, percentiles=percentiles))
        except Unstable as overload:
            return Unmeasured("overloaded", overload.detail), 0
        return Sample.of_report(report, percentiles), round(METHODS[how].cost(system) * JOBS_A_SECOND)
    trial = run_trial(system, how, percentiles=percentiles, most_overrun=overrun)
    if not trial.is_measured:
        outcome: Literal["overloaded", "undecided"] = "overloaded" if trial.overloaded else "undecided"
        return Unmeasured(outcome, trial.reason or "", trial.load), trial.jobs
    measures: list[Measure] = ["mean", "loss", *percentiles]
    values = {each: trial.value(each) for each in measures}
    if trial.throughputs is None or not 0 < values["mean"] < math.inf:
        return Unmeasured("undecided", "No job was completed in the run."), trial.jobs
    sample = Sample(
        values=values,
        replicates={each: trial.replicates(each) for each in values},
        method=SIMULATION.name,
        throughputs=trial.throughputs,
        offered_rates=trial.offered_rates,
        jobs=trial.jobs,
    )
    return sample, trial.jobs
