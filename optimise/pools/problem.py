"""One pool under `selective` or `fixed`, solved by analysis."""

from collections.abc import Sequence
from dataclasses import replace

from optimise.baselines import Figures
from optimise.driver import Found, Problem
from optimise.limits import StageLimits
from optimise.pools.search import PoolSearch
from optimise.request import Request
from optimise.search.objective import Goal
from optimise.search.starts import stable_start
from solver.pool.reporting import pool_report
from solver.report import Report
from solver.system import System


class PoolProblem(Problem):
    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        super().__init__(system, request, limits)
        self._stage, self._rate = system.stages[0], float(system.outside_rates[0])
        self._search = PoolSearch(self._stage, self._rate, request, self.evaluations)

    def start(self) -> System:
        weights = stable_start(self._stage, self._rate)
        return self.system.with_weights(self.limits[0].stable_near(weights, self._rate))

    def figures(self, system: System) -> Figures:
        solution = self._search.solve(system.stages[0]).solution
        return Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(self.request.measure)
        )

    def report(self, system: System) -> Report:
        solved, request = self._search.solve(system.stages[0]), self.request
        return pool_report(solved, system.time_unit, request.reported_percentiles, request.queue_lengths)

    def search(self, goal: Goal, start: System) -> Found:
        weights = start.stages[0].weights
        bounds = self.limits[0].bounds(self._search.groups.membership, inside=weights)
        best, outcome = self._search.run(replace(goal, bounds=bounds), weights)
        return Found([replace(self.system, stages=(best,))], outcome.converged, outcome.optimality)
