"""The choice among roundings: by the analysis where there is one, and else by paired simulations."""

import math
from collections.abc import Iterator
from dataclasses import dataclass, replace
from itertools import chain, islice
from typing import TYPE_CHECKING

import numpy as np
import scipy

from app.balancers.rounding.candidates import Roundings
from app.balancers.target import Target
from optimise.baselines import baseline_systems
from optimise.limits import Limits, nearest_within, stage_limits
from optimise.request import Request, value_in
from solver.errors import Infeasible, Unstable
from solver.evaluation import completed
from solver.interface import Question
from solver.margin import peak_rates
from solver.methods import choose_method
from solver.pool.solution import Measure
from solver.report import Report
from solver.simulation.method import SIMULATION
from solver.system import System

if TYPE_CHECKING:
    from solver.simulation.trials import Trial

# For each stage, its nodes' weights.
Weights = list[list[int]]

# A rounding that costs no more than this share of the objective ends the search.
GOOD_ENOUGH = 1e-3
_NEGLIGIBLE_LOSS = 1e-9
# The analyses of one export may take about this long, and number from and to these.
_SECONDS, _FEWEST, _MOST = 4.0, 3, 250
# Enough for paired runs to tell apart roundings that differ by a percent or two. A coarser `precision` than
# 1% takes fewer, as a search does.
_TRIAL_JOBS, _FEWEST_TRIAL_JOBS, _CHALLENGERS = 300_000, 20_000, 2


@dataclass(frozen=True)
class Rounded:
    weights: Weights
    report: Report | None
    """At these weights; None if they overload a node."""
    before: Report | None = None
    """At the wanted weights. None if they overload a node, or if the figures are simulated."""
    worsening: float = 0.0
    """The share by which rounding raised the objective or the loss."""
    stand_in: Report | None = None
    """The analysis that picked the rounding, where the figures are simulated."""


def nearest_weights(system: System, target: Target, limits: Limits) -> Weights:
    """The closest rounding of the system's own weights, with nothing solved. Rounding it again keeps it.

    Raises:
        Infeasible: No weights in the balancer's range were found that keep the limits.
    """
    closest = [each.as_given() or each.closest() for each in _roundings(system, target, limits)]
    if None in closest:
        raise _too_coarse(target, limits)
    return [each for each in closest if each]


def best_rounding(
    system: System, searched: System, target: Target, request: Request, optimum: Report
) -> Rounded:
    """The rounding of the system's own weights that does best by the request's objective.

    If `optimum` comes from a search, the rounded capacity weights compete too. `searched` is the system that
    was optimised, at the same weights. If only that one can be analysed, its analysis picks the rounding.

    Raises:
        Infeasible: No weights in the balancer's range were found that keep the limits.
    """
    rivals = []
    if optimum.search:
        limits = stage_limits(system, request.limits)
        capacity = _roundings(
            nearest_within(limits, baseline_systems(system)["capacity"]), target, request.limits
        )
        firsts = [list(islice(each, 2)) for each in capacity]
        rivals = list(_in_step(firsts)) if all(firsts) else []
    roundings = _roundings(system, target, request.limits)
    if _can_analyse(system, request):
        best = _ByAnalysis(system, request, optimum).best(roundings, rivals)
    elif _can_analyse(searched, request):
        best = _ByAnalysis(searched, request, optimum).best(roundings, rivals)
        if best:
            simulated = _by_simulation(system, request, [best.weights, *rivals[:1]])
            is_kept = simulated.weights == best.weights and math.isfinite(best.worsening)
            worsening = best.worsening if is_kept else simulated.worsening
            best = replace(simulated, worsening=worsening, stand_in=best.before)
    else:
        leaders = [
            [first] if each.is_close(first) else [first, *islice(each, 1, 1 + _CHALLENGERS)]
            for each in roundings
            if (first := each.closest())
        ]
        entrants = [*(_in_step(leaders) if len(leaders) == len(roundings) else ()), *rivals[:1]]
        best = _by_simulation(system, request, entrants) if entrants else None
    if best is None:
        raise _too_coarse(target, request.limits)
    return best


def _can_analyse(system: System, request: Request) -> bool:
    """A network's percentiles come only from simulation."""
    is_simulated = choose_method(system, request.question) is SIMULATION
    return not is_simulated and (system.is_pool or not request.objective_percentiles)


def _roundings(system: System, target: Target, limits: Limits) -> list[Roundings]:
    parts = zip(system.stages, peak_rates(system).tolist(), stage_limits(system, limits), strict=True)
    return [Roundings(stage, rate, target.rules[stage.dispatch], each) for stage, rate, each in parts]


def _in_step(stages: list[list[list[int]]]) -> Iterator[Weights]:
    """Every stage's first, then every stage's second, and so on. One that runs out stays at its first."""
    for index in range(max(map(len, stages))):
        yield [each[index if index < len(each) else 0] for each in stages]


def _weighted(system: System, weights: Weights) -> System:
    return system.with_weights(list(chain(*weights)))


def _evaluated(system: System, question: Question) -> Report | None:
    try:
        return completed(system, choose_method(system, question).solve(system, question), question)
    except Unstable:
        return None


def _too_coarse(target: Target, limits: Limits) -> Infeasible:
    given = [name for name in ("max_load", "survive", "min_share") if getattr(limits, name)] or ["max_rate"]
    highest = max(each.highest for each in target.rules.values())
    return Infeasible(
        f"The limits leave so little room that no whole weights up to {target.title}'s {highest:,} were "
        f"found that meet them. Ease {given[0]} a little, or choose a format with finer weights.",
        field=given[0],
        nearest=None,
    )


class _ByAnalysis:
    """Tries the likeliest roundings, then moves single weights of the best while that helps."""

    def __init__(self, system: System, request: Request, optimum: Report) -> None:
        self.system, self.request = system, request
        # A network's percentiles would need a simulation for each rounding.
        self.question = request.question if system.is_pool else replace(request.question, percentiles=())
        self.before = _evaluated(system, self.question)
        self.reference = self.before or optimum
        allowed = optimum.search.max_loss if optimum.search else None
        self.allowed_loss = max(self.reference.loss_probability, allowed or 0.0)
        cost = choose_method(system, self.question).cost(system)
        self.budget = int(np.clip(_SECONDS / max(cost, 1e-9), _FEWEST, _MOST))
        self.tried: list[Rounded] = []

    def best(self, roundings: list[Roundings], rivals: list[Weights]) -> Rounded | None:
        firsts = [list(islice(each, 1)) for each in roundings]
        if all(firsts) and not self._settles(next(_in_step(firsts))):
            leaders = [list(islice(each, max(self.budget // 8, _FEWEST))) for each in roundings]
            if not any(map(self._settles, _in_step(leaders))):
                self._descend(roundings)
        for weights in rivals:
            self._settles(weights)
        return self._leader() if self.tried else None

    def _leader(self) -> Rounded:
        return min(self.tried, key=self._rank)

    def _rank(self, rounded: Rounded) -> tuple[float, float]:
        """A max_loss that the user gave comes before the objective."""
        loss = rounded.report.loss_probability if rounded.report else math.inf
        bound = 1.0 if self.request.max_loss is None else max(self.request.max_loss, _NEGLIGIBLE_LOSS)
        return max(loss - bound, 0.0), rounded.worsening

    def _descend(self, roundings: list[Roundings]) -> None:
        leader = None
        while leader is not (leader := self._leader()):
            moves = (
                [*leader.weights[:index], moved, *leader.weights[index + 1 :]]
                for index, each in enumerate(roundings)
                for moved in each.neighbours(leader.weights[index])
            )
            for weights in moves:
                if len(self.tried) >= self.budget or self._settles(weights):
                    return
                if self._leader() is not leader:
                    break

    def _settles(self, weights: Weights) -> bool:
        """Evaluates these weights, and says whether the best so far is good enough."""
        if not any(each.weights == weights for each in self.tried):
            report = _evaluated(_weighted(self.system, weights), self.question)
            worsening = self._worsening(report) if report else math.inf
            self.tried.append(Rounded(weights, report, self.before, worsening))
        return self._rank(self._leader()) <= (0.0, GOOD_ENOUGH)

    def _worsening(self, report: Report) -> float:
        """Dropping more jobs must not pass for speed."""
        loss = (report.loss_probability + _NEGLIGIBLE_LOSS) / (self.allowed_loss + _NEGLIGIBLE_LOSS) - 1
        measure = self.request.measure
        if measure == "loss" and self.system.drops_jobs:
            return loss
        measure = "mean" if measure == "loss" else measure
        slower = value_in(report, measure) / value_in(self.reference, measure) - 1
        return max(slower, loss) if loss > 1e-9 else slower


def _by_simulation(system: System, request: Request, entrants: list[Weights]) -> Rounded:
    """The first entrant stays unless another beats it by more than noise, on the same jobs and outages."""
    from solver.simulation import trials  # Most exports are exact, and are spared loading the simulator.

    jobs = int(np.clip(_TRIAL_JOBS * (0.01 / request.precision) ** 2, _FEWEST_TRIAL_JOBS, _TRIAL_JOBS))
    plan = trials.plan_trials(system, seed=request.seed + 1, jobs=jobs)
    measure = request.measure

    def run(candidate: System) -> trials.Trial:
        percentiles = request.objective_percentiles
        return trials.run_trial(candidate, plan, percentiles=percentiles, mapper=request.mapper)

    chosen, held = entrants[0], run(_weighted(system, entrants[0]))
    for index, weights in enumerate(entrants):
        if weights not in entrants[:index] and index:
            trial = run(_weighted(system, weights))
            if _is_lower(trial, held, measure) and not _is_lower(held, trial, "loss"):
                chosen, held = weights, trial
    wanted, worsening = run(system), 0.0
    for each in (measure, "loss"):
        if _is_lower(wanted, held, each) and held.is_measured:
            gap = (held.value(each) + _NEGLIGIBLE_LOSS) / (wanted.value(each) + _NEGLIGIBLE_LOSS) - 1
            worsening = max(worsening, gap)
    # The winner's own run is biased low, so the figures come from a fresh one.
    report = _evaluated(_weighted(system, chosen), replace(request.question, method="simulation"))
    return Rounded(chosen, report, worsening=worsening)


def _is_lower(trial: "Trial", other: "Trial", measure: Measure) -> bool:
    """By Student's test on paired replications, at 97.5%."""
    if not (trial.is_measured and other.is_measured):
        return trial.is_measured and other.overloaded
    saved = other.replicates(measure) - trial.replicates(measure)
    error = saved.std(ddof=1) / math.sqrt(len(saved))
    return bool(saved.mean() > scipy.special.stdtrit(len(saved) - 1, 0.975) * error)
