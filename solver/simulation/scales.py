"""Moved to solver.simulation.rare_events.scales."""

from solver.simulation.rare_events.scales import scales_of

__all__ = ["scales_of"]
