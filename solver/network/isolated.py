"""Each stage solved as a pool with Poisson arrivals, at the rate that the traffic equations give it.

This is exact for Jackson's networks. Where nodes drop jobs, what a stage passes on depends on what it
gets, so the equations are solved by the secant method.
"""

from dataclasses import dataclass, replace

import numpy as np
import scipy
from cachetools import LRUCache

from solver.arrays import Floats
from solver.errors import Unsupported
from solver.network import traffic
from solver.network.solution import THROUGHPUT, NetworkSolution, node_figures
from solver.pool.reporting import pool_report
from solver.pool.solving import solve_pool
from solver.pool.stability import HIGHEST_LOAD
from solver.progress import OnProgress, Progress, ignore_progress
from solver.report import Iteration
from solver.system import Stage, System

_MOST_ROUNDS = 40
_SETTLED = 1e-8
# On the way to the answer, a stage that is offered too much is solved at this load.
_NEARLY_FULL = 0.9999
_MOST_QUARTERINGS = 20


@dataclass(frozen=True)
class StageAlone:
    figures: Floats
    error_estimate: float | None
    warnings: tuple[str, ...]


class StageSolver:
    """Remembers its answers, because a search changes few stages at a time."""

    def __init__(self, tolerance: float) -> None:
        self.tolerance = tolerance
        self._known: LRUCache[object, StageAlone] = LRUCache(maxsize=1_000)

    def __call__(self, stage: Stage, rate: float) -> StageAlone:
        key = (
            stage.name,
            tuple((node.name, node.behaviour) for node in stage.nodes),
            stage.strategy,
            stage.weights.tobytes(),
            repr(stage.routing_table),
            rate,
        )
        if key not in self._known:
            solved = solve_pool(stage, rate, tolerance=self.tolerance)
            figures = node_figures(solved.solution.groups, solved.solution.queues)
            # The pool's report also judges what rounding has done.
            report = pool_report(solved, "")
            warnings = tuple(f"{stage.label}: {warning}" for warning in report.warnings)
            self._known[key] = StageAlone(figures, report.error_estimate, warnings)
        return self._known[key]


def solve_isolated(
    system: System,
    solver: StageSolver,
    progress: OnProgress = ignore_progress,
    weights_are: str = "these weights",
) -> NetworkSolution:
    """`error_estimate` covers only the solving of each stage alone."""
    if not traffic.drops_midway(system):
        traffic.check_stable(system, weights_are)
    unit_loads = np.array([traffic.unit_loads(stage).max() for stage in system.stages])
    rates, iteration = _stage_rates(system, solver, unit_loads)
    if (rates * unit_loads >= HIGHEST_LOAD).any():
        raise traffic.overload(system, rates, _highest_rate(system, solver, unit_loads), weights_are)
    stages: list[StageAlone] = []
    for stage, rate in zip(system.stages, rates.tolist(), strict=True):
        progress(Progress("Solving stages", len(stages), len(rates)))
        if not rate > 0:
            raise Unsupported(f"{stage.label} gets too few jobs to be analysed. Check the rates before it.")
        stages.append(solver(stage, rate))
    errors = [stage.error_estimate for stage in stages if stage.error_estimate is not None]
    return NetworkSolution(
        system,
        rates,
        np.vstack([stage.figures for stage in stages]),
        "isolated",
        iteration,
        max(errors) if len(errors) == len(stages) else None,
        tuple(warning for stage in stages for warning in stage.warnings),
    )


def _stage_rates(system: System, solver: StageSolver, unit_loads: Floats) -> tuple[Floats, Iteration]:
    """Each stage's throughput is taken to be `offset + slope * rate`: the line through its last two."""
    stages, transfers = system.stages, system.transfers
    dropping = [
        index for index in traffic.flow_order(system) if transfers[index].any() and stages[index].drops_jobs
    ]
    offset, slope = np.zeros(len(stages)), np.array([traffic.sure_survival(stage) for stage in stages])
    rates = traffic.carried(system, system.outside_rates, slope)
    tried, completed = np.zeros(len(stages)), np.zeros(len(stages))
    rounds, change = 0, np.inf
    while change > _SETTLED and rounds < _MOST_ROUNDS:
        for index in dropping:
            rate = rates[index]
            if abs(rate - tried[index]) > _SETTLED * rate:
                solved_at = (
                    rate if rate * unit_loads[index] < _NEARLY_FULL else _NEARLY_FULL / unit_loads[index]
                )
                throughput = solver(stages[index], float(solved_at)).figures[:, THROUGHPUT].sum()
                slope[index] = np.clip((throughput - completed[index]) / (rate - tried[index]), 0.0, 1.0)
                offset[index], tried[index], completed[index] = (
                    throughput - slope[index] * rate,
                    rate,
                    throughput,
                )
                rates = traffic.carried(system, system.outside_rates + offset @ transfers, slope)
        rounds += 1
        change = max(
            (abs(1 - tried[index] / rates[index]) for index in dropping if rates[index]), default=0.0
        )
    rates[dropping] = tried[dropping]
    return rates, Iteration(converged=bool(change <= _SETTLED), rounds=rounds, change=float(change))


def _highest_rate(system: System, solver: StageSolver, unit_loads: Floats) -> float:
    """The highest stable `arrival_rate` of a system that is overloaded; 0 if there is none."""

    def excess(rate: float) -> float:
        rates, _ = _stage_rates(replace(system, arrival_rate=rate), solver, unit_loads)
        return float((rates * unit_loads).max()) - HIGHEST_LOAD

    rate = system.arrival_rate
    for _ in range(_MOST_QUARTERINGS):
        if rate and excess(rate / 4) < 0:
            return float(scipy.optimize.brentq(excess, rate / 4, rate, rtol=1e-6, xtol=1e-300))
        rate /= 4
    return 0.0
