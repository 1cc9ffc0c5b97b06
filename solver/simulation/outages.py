"""Moved to solver.simulation.engine.outages."""

from solver.simulation.engine.outages import Cause, causes

__all__ = ["Cause", "causes"]
