"""Any system, searched without derivatives. Simulated figures come from runs that chose nothing."""

from collections.abc import Sequence
from dataclasses import replace
from functools import cached_property

import numpy as np

from optimise.baselines import Figures, Undecided
from optimise.driver import Found, Problem, solve, weights_change_loss
from optimise.limits import StageLimits, hold
from optimise.networks.objective import all_weights
from optimise.reporting import bounded_report
from optimise.request import Request
from optimise.search.objective import Goal
from optimise.simulated import starts
from optimise.simulated.constraints import Constraint, LossLimit, rate_limits
from optimise.simulated.effort import Depth, Effort, Steps
from optimise.simulated.evaluator import Evaluator, identity
from optimise.simulated.infeasible import refusal
from optimise.simulated.samples import Sample
from optimise.simulated.scenarios import MOST_OUTAGES, USUAL, significant_outages
from optimise.simulated.search import STEPS, WeightSearch
from optimise.work import BALANCED, Budget
from solver.arrays import Floats
from solver.errors import Unstable
from solver.evaluation import completed
from solver.pool.solution import Measure
from solver.report import Baseline, Report
from solver.simulation.method import SIMULATION
from solver.system import System

# How far from the capacity weights toward weights that meet the limits to look for the nearest that do.
_TOWARD_LIMITS = np.linspace(0.1, 0.9, 9).tolist()
# The rest of the budget is for the runs that measure the gains.
_SEARCH_SHARE = 0.75


def search_name(effort: Effort) -> str:
    if effort.request.search == "capacity":
        return "capacity"
    return BALANCED.name if effort.analyst else SIMULATION.name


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
        *,
        first_weights: Sequence[Floats] = (),
        analyst: Evaluator | None = None,
    ) -> None:
        """With an `analyst`, nothing is simulated but the report, and that only if it must be.

        `analysed` is at weights that are known to be close to the best, so that a brief search from there
        will do. `first_weights` take the place of the usual start.
        """
        super().__init__(system, request, limits)
        self._analysed, self._first_weights, self._budget = analysed, first_weights, Budget.of(request)
        self._first_effort = Effort(request, self._budget, analyst=analyst)
        self._steps = Steps(
            f"Searching on {'analysis' if analyst else 'simulation'}", STEPS, request.progress
        )
        self._anchor = starts.stable_anchor(starts.by_capacity(system, limits), limits, self._first_effort)
        self._rate_limits = rate_limits(self._anchor, request)
        self._searches: dict[bool, WeightSearch] = {}
        self._reports: dict[object, Report] = {}

    def solved(self) -> tuple[System, Report]:
        best, report = solve(self)
        assert report.search is not None
        value, is_mean = report.search.objective_value, self.request.measure == "mean"
        baselines = {name: _beside(each, value, is_mean) for name, each in (report.baselines or {}).items()}
        search = replace(report.search, name=search_name(self._first_effort))
        return best, replace(report, baselines=baselines, search=search)

    @cached_property
    def by_capacity(self) -> System:
        """Under a rule that looks at the jobs in flight, only a search brings them within the limits."""
        plain = starts.by_capacity(self.system, self.limits)
        if self.allows(plain):
            return plain
        search = self._search(self._anchor, [])
        if not self.allows(search.best):
            raise refusal(search.best, self._effort, self._fresh)
        nearer = search.moves.between(plain, search.best, _TOWARD_LIMITS)
        return next((each for each in nearer if self.allows(each)), search.best)

    def allows(self, system: System) -> bool:
        return hold(self.limits, system) and all(
            each.holds(self._fresh, system) for each in self._rate_limits
        )

    def start(self) -> System:
        return self._anchor if self.allows(self._anchor) else self.by_capacity

    def figures(self, system: System) -> Figures:
        if isinstance(result := self._fresh.result(system), Sample):
            return result.figures(self.request.measure)
        if system is self._anchor or system is self.by_capacity:
            return Figures.of_report(self.report(system), self.request.measure)
        raise (Unstable if result.is_overload else Undecided)(result.reason)

    def report(self, system: System) -> Report:
        if (key := identity(system)) not in self._reports:
            simulates = self.request.method == "auto" and not system.is_pool
            report = bounded_report(system, self.request, simulates=simulates)
            self._reports[key] = completed(system, report, self.request.question)
        return self._reports[key]

    def search(self, goal: Goal, start: System) -> Found:
        search = self._search(start, loss_limits(start, self.request))
        best = search.best if self.allows(search.best) and self._fresh.sample(search.best) else start
        return Found([best], search.converged, warnings=self._warnings())

    def searched(self) -> System:
        """The system at the weights that the search finds, with no report."""
        start = self.start()
        return self._search(start, loss_limits(start, self.request)).best

    def improves_on_analysis(self) -> bool:
        """Whether the search found weights that beat `analysed` beyond doubt, in a fresh run."""
        assert self._analysed is not None
        best, measure = self.searched(), goal_measure(self.system, self.request)
        if best is self._analysed:
            return False
        found, known = self._fresh.samples([(best, USUAL), (self._analysed, USUAL)])
        if found is None or known is None:
            return False
        return found.values[measure] < known.values[measure] * (1 - 2 * found.relative_error(measure, known))

    @cached_property
    def _effort(self) -> Effort:
        budget = self._budget.part(_SEARCH_SHARE)
        if self._first_effort.analyst:
            return replace(self._first_effort, budget=budget)
        return Effort.for_simulation(self._anchor, self.request, budget)

    @cached_property
    def _fresh(self) -> Evaluator:
        return replace(self._effort, budget=self._budget).fresh(self._anchor, "gains")

    def _search(self, anchor: System, on_loss: list[Constraint]) -> WeightSearch:
        """Made once without a bound on loss, and once with."""
        if bool(on_loss) not in self._searches:
            self._steps.total = STEPS * (len(self._searches) + 1)
            self._steps(0)
            search = WeightSearch(
                self._analysed or anchor,
                goal_measure(self.system, self.request),
                self.limits,
                [*self._rate_limits, *on_loss],
                self._effort,
                self._steps,
            )
            if self._analysed:
                search.depth = min(search.depth, Depth.BRIEF)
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
        return [
            *found,
            *(self._first_weights or [starts.random_dispatch_weights(self.system, self.request.limits)]),
        ]

    def _warnings(self) -> list[str]:
        warnings = self._budget.warnings()
        if any(stage.strategy == "table" for stage in self.system.stages):
            warnings.append(
                "This search does not fill in a routing table. It finds the best selective "
                "weights, and keeps the table that was given only if that is better still."
            )
        if len(self._rate_limits) > 1 and not significant_outages(self._anchor)[1]:
            warnings.append(f"Under survive, only the {MOST_OUTAGES} heaviest outages were tried.")
        return warnings


def _beside(baseline: Baseline, best: float, is_mean: bool) -> Baseline:
    """The paired runs measure a ratio well, and the report's longer run measures the level."""
    if baseline.gain is None or baseline.gain == 1 or not baseline.objective_value or not best:
        return baseline
    value = best / (1 - baseline.gain)
    mean = value if is_mean else baseline.mean_response_time
    return replace(baseline, objective_value=value, mean_response_time=mean)
