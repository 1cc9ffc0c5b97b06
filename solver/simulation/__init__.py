"""Simulation of any system, written from the model's rules alone as a check on the solvers."""

from solver.simulation.study import DEFAULT_MAX_JOBS, MAX_JOBS, MIN_JOBS, simulate

__all__ = ["DEFAULT_MAX_JOBS", "MAX_JOBS", "MIN_JOBS", "simulate"]
