"""Any system, searched on simulation. Every figure that is reported comes from runs that chose nothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from optimise.baselines import Figures, baseline_systems
from optimise.driver import Found, Problem, solve, weights_change_loss
from optimise.limits import StageLimits, hold
from optimise.networks.objective import all_weights
from optimise.request import Request
from optimise.search.objective import Goal
from optimise.simulated import starts
from optimise.simulated.constraints import Constraint, LossLimit, rate_limits
from optimise.simulated.effort import Effort, Steps, seed_for
from optimise.simulated.experiment import Experiment
from optimise.simulated.infeasible import refusal
from optimise.simulated.scenarios import MOST_OUTAGES, USUAL, telling_outages
from optimise.simulated.search import STEPS, WeightSearch
from solver.arrays import Floats
from solver.errors import Unstable
from solver.evaluation import completed
from solver.methods import choose_method
from solver.pool.solution import Measure
from solver.report import Baseline, Report
from solver.simulation.method import SIMULATION
from solver.system import System

# How far from the capacity weights toward weights that meet the limits to look for the nearest that do.
_TOWARD_LIMITS = np.linspace(0.1, 0.9, 9).tolist()


def solve_by_simulation(
    system: System, request: Request, limits: Sequence[StageLimits]
) -> tuple[System, Report]:
    """The system at its best weights, and its report."""
    return SimulatedProblem(system, request, limits).solved()


def search_name(request: Request) -> str:
    return "capacity" if request.search == "capacity" else SIMULATION.name


def goal_measure(system: System, request: Request) -> Measure:
    return "mean" if request.measure == "loss" and not weights_change_loss(system) else request.measure


def loss_limits(reference: System, request: Request) -> list[Constraint]:
    """By default, weights may lose what `reference` does."""
    if request.measure == "loss" or not weights_change_loss(reference):
        return []
    return [LossLimit(reference if request.max_loss is None else request.max_loss)]


class SimulatedProblem(Problem):
    def __init__(
        self,
        system: System,
        request: Request,
        limits: Sequence[StageLimits],
        analysed: System | None = None,
    ) -> None:
        """`analysed` is at the best weights by analysis, if they are known: the search starts there."""
        super().__init__(system, request, limits)
        self._analysed = analysed
        self._steps = Steps("Searching on simulation", STEPS, request.progress)
        self._anchor = starts.stable_anchor(starts.by_capacity(system, limits), limits, request)
        self._rate_limits = rate_limits(self._anchor, request)
        self._searches: dict[bool, WeightSearch] = {}

    def solved(self) -> tuple[System, Report]:
        best, report = solve(self)
        assert report.search is not None
        value, is_mean = report.search.objective_value, self.request.measure == "mean"
        baselines = {name: _beside(each, value, is_mean) for name, each in (report.baselines or {}).items()}
        search = replace(report.search, name=search_name(self.request))
        return best, replace(report, baselines=baselines, search=search)

    @cached_property
    def by_capacity(self) -> System:
        """Under a rule that looks at the jobs in flight, only a search brings them within the limits."""
        plain = starts.by_capacity(self.system, self.limits)
        if self.allows(plain):
            return plain
        search = self._search(self._anchor, [])
        if not self.allows(search.best):
            raise refusal(search.best, self.request, self._fresh)
        nearer = search.moves.between(plain, search.best, _TOWARD_LIMITS)
        return next((each for each in nearer if self.allows(each)), search.best)

    def allows(self, system: System) -> bool:
        return hold(self.limits, system) and all(
            each.holds(self._fresh, system) for each in self._rate_limits
        )

    def start(self) -> System:
        self._fresh.samples([(each, USUAL) for each in baseline_systems(self.system).values()])
        return self._anchor if self.allows(self._anchor) else self.by_capacity

    def figures(self, system: System) -> Figures:
        if sample := self._fresh.sample(system):
            return sample.figures(self.request.measure)
        if system is self._anchor or system is self.by_capacity:
            return Figures.of_report(self.report(system), self.request.measure)
        raise Unstable("These weights overload a node.")

    def report(self, system: System) -> Report:
        question = self.request.question
        is_simulated = question.method == "auto" and not system.is_pool
        method = SIMULATION if is_simulated else choose_method(system, question)
        return completed(system, method.solve(system, question), question)

    def search(self, goal: Goal, start: System) -> Found:
        search = self._search(start, loss_limits(start, self.request))
        best = search.best if self.allows(search.best) and self._fresh.sample(search.best) else start
        return Found([best], search.converged, warnings=self._warnings())

    def improves_on_analysis(self) -> bool:
        """Whether the search found weights that beat `analysed` beyond doubt, in a fresh run."""
        assert self._analysed is not None
        start, measure = self.start(), goal_measure(self.system, self.request)
        best = self._search(start, loss_limits(start, self.request)).best
        if best is self._analysed:
            return False
        found, known = self._fresh.samples([(best, USUAL), (self._analysed, USUAL)])
        if found is None or known is None:
            return False
        return found.values[measure] < known.values[measure] * (1 - 2 * found.relative_error(measure, known))

    @cached_property
    def _effort(self) -> Effort:
        return Effort.of(self._anchor, self.request)

    @cached_property
    def _fresh(self) -> Experiment:
        seed, jobs = seed_for(self.request, "gains"), self._effort.fresh_jobs
        return Experiment(
            self._anchor, self.request, seed, jobs, replications=self._effort.fresh_replications
        )

    def _search(self, anchor: System, on_loss: list[Constraint]) -> WeightSearch:
        """Made once without a bound on loss, and once with."""
        if bool(on_loss) not in self._searches:
            self._steps.total = STEPS * (len(self._searches) + 1)
            self._steps(0)
            search = WeightSearch(
                self._analysed or anchor,
                self.request,
                goal_measure(self.system, self.request),
                self.limits,
                [*self._rate_limits, *on_loss],
                self._effort,
                self._steps,
            )
            # The analysis's answer is already close.
            search.is_hasty = self._analysed is not None
            search.begin(self._starts())
            search.explore()
            search.refine()
            search.conclude()
            self.evaluations.done += search.trials
            self._searches[bool(on_loss)] = search
        return self._searches[bool(on_loss)]

    def _starts(self) -> list[Floats]:
        if self._analysed:
            return []
        found = [all_weights(each.best) for each in self._searches.values()]
        if any(stage.has_weights for stage in self.system.stages):
            found.append(all_weights(self.system))
            if self.request.warm_start:
                return found
        return [*found, starts.analysed_weights(self.system, self.request.limits)]

    def _warnings(self) -> list[str]:
        warnings = []
        if any(stage.strategy == "table" for stage in self.system.stages):
            warnings.append(
                "The search on simulation does not fill in a routing table. It finds the best selective "
                "weights, and keeps the table that was given only if that is better still."
            )
        if len(self._rate_limits) > 1 and not telling_outages(self._anchor)[1]:
            warnings.append(f"Under survive, only the {MOST_OUTAGES} heaviest outages were simulated.")
        return warnings


def _beside(baseline: Baseline, best: float, is_mean: bool) -> Baseline:
    """The paired runs measure a ratio well, and the report's longer run measures the level."""
    if baseline.gain is None or baseline.gain == 1 or not baseline.objective_value or not best:
        return baseline
    value = best / (1 - baseline.gain)
    mean = value if is_mean else baseline.mean_response_time
    return replace(baseline, objective_value=value, mean_response_time=mean)
