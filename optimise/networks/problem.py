"""The best weights of all stages together.

Each stage is first optimised alone, with exact gradients. That is the whole answer where the stages do
not disturb each other. Otherwise a search on the network's own method finishes from there.
"""

from collections.abc import Sequence
from contextlib import suppress
from dataclasses import replace
from functools import cached_property

import numpy as np

from optimise.baselines import Figures, measure
from optimise.driver import Found, Problem, as_reported, rank, solve
from optimise.limits import StageLimits, nearest_within
from optimise.networks.objective import MOST_FREE, Mixture, NetworkObjective, all_weights
from optimise.pools.problem import PoolProblem
from optimise.request import Request
from optimise.search.gradient import gradient_search
from optimise.search.nelder_mead import nelder_mead_search
from optimise.search.objective import NEGLIGIBLE_LOSS, Goal
from optimise.search.starts import levelling
from optimise.tables.problem import TableProblem
from solver.errors import Unstable
from solver.network import traffic
from solver.network.isolated import StageSolver, solve_isolated
from solver.network.reporting import network_report
from solver.network.solution import NetworkSolution
from solver.network.solving import is_separable, solve_network
from solver.progress import Progress
from solver.report import Report
from solver.system import Stage, System

# The search follows a shorter sequence of outages than the answer does.
_SEARCH_EFFORT = 0.06
# Both are far inside the error of the methods themselves.
_ACCURACY, _CONVERGED = 2e-4, 2e-3
# A gain this large over the stages' own best needs no confirming on the longer sequence.
_CLEAR_GAIN = 0.01
_MOST_POINTS = {"gradient": 30, "nelder_mead": 400}
# How far inside max_loss each attempt aims, relatively: the answer loses a little more or less.
_LOSS_MARGINS = (2e-4, 2e-3)


class NetworkProblem(Problem):
    """For the mean or the loss: the analysis of a network gives no percentiles."""

    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        super().__init__(system, request, limits)
        self._solver = StageSolver(request.tolerance)
        self._solutions: dict[tuple[bytes, str], NetworkSolution] = {}
        self._warnings: list[str] = []
        self.is_blended = False
        """Whether the weights were too many to move singly, so that only whole vectors of them were mixed."""
        self._searches: list[tuple[bool, float | None]] = []
        """Whether each search that the answer rests on converged, and its optimality."""

    def start(self) -> System:
        return self.by_capacity if self.request.search == "capacity" else self._alone_and_stable[1]

    def figures(self, system: System) -> Figures:
        solution = self._solve(system)
        return Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(self.request.measure)
        )

    def report(self, system: System) -> Report:
        return network_report(self._solve(system))

    def search(self, goal: Goal, start: System) -> Found:
        found = [self._alone_and_stable[0]]
        interact = not is_separable(self.system) and self.request.method != "isolated"
        if interact or self.system.drops_jobs:
            found = self._together(goal, found[0])
        return Found(
            [*found, start],
            converged=all(each for each, _ in self._searches),
            optimality=max((gain for _, gain in self._searches if gain is not None), default=None),
            warnings=self._warnings,
        )

    def _solve(self, system: System) -> NetworkSolution:
        """As `evaluate` would."""
        key = all_weights(system).tobytes(), repr([stage.routing_table for stage in system.stages])
        if key not in self._solutions:
            self._solutions[key] = solve_network(
                system, self.request.method, self._solver, self.request.progress
            )
        return self._solutions[key]

    def _solve_roughly(self, system: System) -> NetworkSolution | None:
        self.evaluations.count()
        try:
            return solve_network(system, self.request.method, self._solver, effort=_SEARCH_EFFORT)
        except Unstable:
            return None

    @cached_property
    def _alone_and_stable(self) -> tuple[System, System]:
        try:
            return self._each_alone(self.by_capacity, self.request.objective)
        except Unstable:
            weights = np.concatenate([levelling(each)[-1][1] for each in self.by_capacity.stages])
            levellest = nearest_within(self.limits, self.by_capacity.with_weights(weights))
            try:
                return self._each_alone(levellest, self.request.objective)
            except Unstable:
                # Raises again, in terms of the whole network.
                solve_isolated(levellest, self._solver, weights_are="the best weights")
                raise

    def _each_alone(self, reference: System, objective: str) -> tuple[System, System]:
        """Every stage's own best at the rates under `reference`, and a system known to be stable."""
        if traffic.drops_midway(reference):
            rates = solve_isolated(reference, self._solver, weights_are="the best weights").rates
        else:
            rates = traffic.visit_rates(
                reference, np.array(list(map(traffic.sure_survival, reference.stages)))
            )
        self._searches = []
        stages: list[Stage] = []
        for limits, rate in zip(self.limits, rates.tolist(), strict=True):
            self.request.progress(Progress("Optimising stages", len(stages), len(rates)))
            stages.append(self._stage_alone(limits, rate, objective))
        alone = replace(self.system, stages=tuple(stages))
        try:
            solve_isolated(reference, self._solver)
        except Unstable:
            return alone, alone
        return alone, reference

    def _stage_alone(self, limits: StageLimits, rate: float, objective: str) -> Stage:
        stage, asked = limits.stage, self.request
        pool = System(rate, (replace(stage, next=None, arrival_rate=0.0),))
        request = Request(
            tolerance=asked.tolerance,
            search=asked.search,
            objective=objective,
            limits=asked.limits,
            warm_start=asked.warm_start,
        )
        kind = TableProblem if stage.strategy == "table" else PoolProblem
        _, report = solve(kind(pool, request, [limits]))
        assert report.search is not None
        self.evaluations.done += report.search.evaluations
        self._searches.append((report.search.converged, report.search.optimality))
        return replace(as_reported(pool, report).stages[0], next=stage.next, arrival_rate=stage.arrival_rate)

    def _mixture(self, goal: Goal, alone: System) -> Mixture:
        if any(stage.strategy == "table" for stage in alone.stages):
            self._warnings.append("Each routing table is the best for its stage alone, with steady arrivals.")
        mixture = Mixture.of_every_weight(alone, self.limits)
        if mixture.freedom <= MOST_FREE:
            return mixture
        self.is_blended = True
        others = [self.by_capacity]
        if goal.max_loss is not None and self.request.max_loss is not None:
            with suppress(Unstable):
                others.append(self._each_alone(alone, "loss")[0])
        return Mixture.of_systems(alone, others)

    def _together(self, goal: Goal, alone: System) -> list[System]:
        """The systems worth solving in full."""
        mixture = self._mixture(goal, alone)
        if not mixture.freedom:
            return [alone]
        name, amounts, best = self.request.search, mixture.start, alone
        search = gradient_search if name == "gradient" else nelder_mead_search
        for margin in _LOSS_MARGINS:
            aim = replace(self._aim(goal, best, margin), bounds=mixture.bounds)
            objective = NetworkObjective(mixture, self._solve_roughly, aim, _MOST_POINTS[name])
            start = objective(amounts)
            if start is None:
                self._searches = [(False, None)]
                break
            outcome = search(objective, aim, start, _ACCURACY)
            amounts, gain = outcome.point.weights, outcome.optimality
            best = mixture.system(amounts)
            self._searches = [(aim.allows(outcome.point) and gain is not None and gain <= _CONVERGED, gain)]
            if goal.max_loss is None and goal.prefers(outcome.point, start, -_CLEAR_GAIN):
                return [best]
            if not rank(goal, measure(best, self.figures).figures)[0]:
                break
        return [best, alone]

    def _aim(self, goal: Goal, near: System, margin: float) -> Goal:
        """The goal as the search's rougher solutions must meet it."""
        if goal.max_loss is None or (rough := self._solve_roughly(near)) is None:
            return goal
        with suppress(Unstable):
            ratio = (rough.loss_probability + NEGLIGIBLE_LOSS) / (
                self._solve(near).loss_probability + NEGLIGIBLE_LOSS
            )
            return replace(goal, max_loss=goal.max_loss * ratio * (1 - margin))
        return goal
