"""Simulation, as the registry sees it."""

from solver.interface import Method, Question, always
from solver.report import Report
from solver.simulation.study import DEFAULT_MAX_JOBS, SUPPORTED, simulate
from solver.system import System


def _solve(system: System, question: Question) -> Report:
    return simulate(
        system,
        seed=question.seed,
        precision=question.precision,
        percentiles=question.percentiles,
        mapper=question.mapper,
        progress=question.progress,
    )


def _cost(system: System) -> float:
    from solver.simulation.statistics.cost import seconds

    return seconds(system, Question.precision, DEFAULT_MAX_JOBS)


SIMULATION = Method(name="simulation", supports=SUPPORTED, cost=_cost, solve=_solve, suits=always)
