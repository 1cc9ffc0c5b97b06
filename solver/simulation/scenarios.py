"""Moved to solver.simulation.rare_events.scenarios."""

from solver.simulation.rare_events.scenarios import Scripter

__all__ = ["Scripter"]
