"""The best weights of all stages together.

Each stage is first optimised alone, with exact gradients. That is the whole answer where the stages do
not disturb each other. Otherwise a search on the network's own method finishes from there.
"""

from contextlib import suppress
from dataclasses import replace
from functools import partial

import numpy as np

from optimise.baselines import Figures, baseline_systems, measure_baselines
from optimise.conclusion import concluded, excess_loss, goal_of
from optimise.networks.objective import MOST_FREE, Mixture, NetworkLandscape, all_weights
from optimise.request import Request
from optimise.search.gradient import gradient_search
from optimise.search.nelder_mead import nelder_mead_search
from optimise.search.objective import NEGLIGIBLE_LOSS, Goal, Tally
from optimise.search.starts import levelling
from optimise.weights import as_reported, optimise
from solver.errors import Unstable, Unsupported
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


def optimise_network(system: System, request: Request) -> Report:
    if request.objective_percentiles:
        raise Unsupported(
            f"The objective {request.objective} cannot be optimised for a network, whose percentiles come "
            "only from simulation. Use the objective mean and ask for percentiles, or optimise each stage "
            "alone.",
            field="objective",
        )
    return _NetworkOptimisation(system, request).report()


class _NetworkOptimisation:
    def __init__(self, system: System, request: Request) -> None:
        self._system, self._request = system, request
        self._by_capacity = baseline_systems(system)["capacity"]
        self._solver, self._tally = StageSolver(request.tolerance), Tally(request.progress)
        self._solutions: dict[tuple[bytes, str], NetworkSolution] = {}
        self._warnings: list[str] = []
        self._searches: list[tuple[bool, float | None]] = []
        """Whether each search that the answer rests on converged, and its optimality."""

    def report(self) -> Report:
        request = self._request
        baselines = measure_baselines(self._system, self._figures)
        if request.search == "capacity":
            best = self._solve(self._by_capacity)
            goal = self._goal(best.system)
            self._tally.count()
        else:
            goal, best = self._search()
        return concluded(
            self._system,
            request,
            goal,
            network_report(best),
            baselines,
            converged=all(each for each, _ in self._searches),
            evaluations=self._tally.evaluations,
            optimality=max((gain for _, gain in self._searches if gain is not None), default=None),
            warnings=self._warnings,
        )

    def _solve(self, system: System) -> NetworkSolution:
        """As `evaluate` would."""
        key = all_weights(system).tobytes(), repr([stage.routing_table for stage in system.stages])
        if key not in self._solutions:
            self._solutions[key] = solve_network(
                system, self._request.method, self._solver, self._request.progress
            )
        return self._solutions[key]

    def _solve_roughly(self, system: System) -> NetworkSolution | None:
        self._tally.count()
        try:
            return solve_network(system, self._request.method, self._solver, effort=_SEARCH_EFFORT)
        except Unstable:
            return None

    def _figures(self, system: System) -> Figures:
        solution = self._solve(system)
        return Figures(
            solution.mean_response_time, solution.loss_probability, solution.value(self._request.measure)
        )

    def _goal(self, stable: System) -> Goal:
        return goal_of(self._system, self._request, lambda: self._solve(stable).loss_probability)

    def _search(self) -> tuple[Goal, NetworkSolution]:
        try:
            alone, stable = self._each_alone(self._by_capacity, self._request.objective)
        except Unstable:
            stages = self._by_capacity.stages
            levellest = self._by_capacity.with_weights(
                np.concatenate([levelling(each)[-1][1] for each in stages])
            )
            try:
                alone, stable = self._each_alone(levellest, self._request.objective)
            except Unstable:
                # Raises again, in terms of the whole network.
                solve_isolated(levellest, self._solver, weights_are="the best weights")
                raise
        goal = self._goal(stable)
        found = [alone]
        interact = not is_separable(self._system) and self._request.method != "isolated"
        if interact or self._system.drops_jobs:
            found = self._together(goal, alone)
        rivals = [*found, stable, *baseline_systems(self._system).values()]
        solutions = []
        for rival in rivals:
            with suppress(Unstable):
                solutions.append(self._solve(rival))
        return goal, min(solutions, key=partial(_rank, goal))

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
        for stage, rate in zip(self._system.stages, rates.tolist(), strict=True):
            self._request.progress(Progress("Optimising stages", len(stages), len(rates)))
            stages.append(self._stage_alone(stage, rate, objective))
        alone = replace(self._system, stages=tuple(stages))
        try:
            solve_isolated(reference, self._solver)
        except Unstable:
            return alone, alone
        return alone, reference

    def _stage_alone(self, stage: Stage, rate: float, objective: str) -> Stage:
        request, pool = self._request, System(rate, (replace(stage, next=None, arrival_rate=0.0),))
        report = optimise(
            pool,
            tolerance=request.tolerance,
            search=request.search,
            objective=objective,
            warm_start=request.warm_start,
        )
        assert report.search is not None
        self._tally.evaluations += report.search.evaluations
        self._searches.append((report.search.converged, report.search.optimality))
        return replace(as_reported(pool, report).stages[0], next=stage.next, arrival_rate=stage.arrival_rate)

    def _mixture(self, goal: Goal, alone: System) -> Mixture:
        if any(stage.strategy == "table" for stage in alone.stages):
            self._warnings.append("Each routing table is the best for its stage alone, with steady arrivals.")
        mixture = Mixture.of_every_weight(alone)
        if mixture.freedom <= MOST_FREE:
            return mixture
        self._warnings.append(
            f"With more than {MOST_FREE} free weights, those of each stage alone are only blended with the "
            "capacity weights to suit the whole network. Slightly better weights may exist."
        )
        others = [self._by_capacity]
        if goal.max_loss is not None and self._request.max_loss is not None:
            with suppress(Unstable):
                others.append(self._each_alone(alone, "loss")[0])
        return Mixture.of_systems(alone, others)

    def _together(self, goal: Goal, alone: System) -> list[System]:
        """The systems worth solving in full."""
        mixture = self._mixture(goal, alone)
        if not mixture.freedom:
            return [alone]
        name, amounts, best = self._request.search, mixture.start, alone
        search = gradient_search if name == "gradient" else nelder_mead_search
        for margin in _LOSS_MARGINS:
            aim = self._aim(goal, best, margin)
            landscape = NetworkLandscape(mixture, self._solve_roughly, aim, _MOST_POINTS[name])
            start = landscape(amounts)
            if start is None:
                self._searches = [(False, None)]
                break
            outcome = search(landscape, aim, start, _ACCURACY)
            amounts, gain = outcome.point.weights, outcome.optimality
            best = mixture.system(amounts)
            self._searches = [(aim.allows(outcome.point) and gain is not None and gain <= _CONVERGED, gain)]
            if goal.max_loss is None and goal.prefers(outcome.point, start, -_CLEAR_GAIN):
                return [best]
            with suppress(Unstable):
                if not _rank(goal, self._solve(best))[0]:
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


def _rank(goal: Goal, solution: NetworkSolution) -> tuple[float, float]:
    """Loss beyond the bound comes first."""
    return excess_loss(solution.loss_probability, goal.max_loss), solution.value(goal.measure)
