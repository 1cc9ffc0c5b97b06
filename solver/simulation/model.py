"""Moved to solver.simulation.engine.model."""

from solver.simulation.engine.model import check_size

__all__ = ["check_size"]
