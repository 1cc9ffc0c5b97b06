"""Moved to solver.simulation.statistics.sample."""

from solver.simulation.statistics.sample import ratio

__all__ = ["ratio"]
