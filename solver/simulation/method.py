"""Simulation, as the registry sees it."""

from solver.interface import Method, Question, always
from solver.report import Report
from solver.simulation.study import DEFAULT_MAX_JOBS, SUPPORTED, simulate
from solver.system import System

# From benchmarks/simulator.py.
_JOBS_A_SECOND = 8e6


def _solve(system: System, question: Question) -> Report:
    return simulate(
        system,
        seed=question.seed,
        precision=question.precision,
        percentiles=question.percentiles,
        mapper=question.mapper,
        progress=question.progress,
    )


SIMULATION = Method(
    name="simulation",
    supports=SUPPORTED,
    cost=lambda system: DEFAULT_MAX_JOBS / _JOBS_A_SECOND,
    solve=_solve,
    suits=always,
)
