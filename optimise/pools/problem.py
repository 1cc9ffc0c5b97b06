"""One pool under `selective` or `fixed`, solved by analysis."""

from collections.abc import Sequence
from dataclasses import replace

from optimise.baselines import Figures, baseline_systems
from optimise.driver import Found, Problem
from optimise.limits import StageLimits
from optimise.pools.search import PoolSearch
from optimise.request import Request
from optimise.search.objective import Goal
from optimise.search.starts import stable_start
from solver.errors import Unstable
from solver.methods import choose_method
from solver.pool.reporting import pool_report
from solver.pool.stability import check_stable
from solver.report import Report
from solver.system import System


class PoolProblem(Problem):
    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        super().__init__(system, request, limits)
        self._search = PoolSearch(system, request, self.evaluations)

    def start(self) -> System:
        rate = self._search.peak_rate
        weights = stable_start(self.system.stages[0], rate)
        return self.system.with_weights(self.limits[0].stable_near(weights, rate))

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


class SlowProfileProblem(PoolProblem):
    """Searched as a mixture of steady answers. Weights at which that is not good enough are simulated."""

    def __init__(self, system: System, request: Request, limits: Sequence[StageLimits]) -> None:
        super().__init__(system, request, limits)
        self._reports: dict[bytes, Report] = {}

    @staticmethod
    def suits(system: System, request: Request) -> bool:
        """Judged at the capacity weights, since the system's own may be far from the best."""
        if not (system.load_profile and system.is_pool) or system.stages[0].strategy == "table":
            return False
        return choose_method(baseline_systems(system)["capacity"], request.question).name == "slow_profile"

    def start(self) -> System:
        try:
            return super().start()
        except Unstable:
            # The refusal would speak of the peak's rate. The method's own speaks of the profile.
            super().report(self.by_capacity)
            raise

    def figures(self, system: System) -> Figures:
        check_stable(system.stages[0], self._search.peak_rate)
        return Figures.of_report(self.report(system), self.request.measure)

    def report(self, system: System) -> Report:
        key, question = system.stages[0].weights.tobytes(), self.request.question
        if key not in self._reports:
            method = choose_method(system, question)
            is_mixture = method.name == "slow_profile"
            self._reports[key] = super().report(system) if is_mixture else method.solve(system, question)
        return self._reports[key]
