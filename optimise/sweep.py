"""A released import path. The code is in `optimise.planning`."""

from optimise.planning.sweep import MAX_POINTS, MAX_ROWS, RefusedPoint, SolvedPoint, Sweep, sweep

__all__ = ["MAX_POINTS", "MAX_ROWS", "RefusedPoint", "SolvedPoint", "Sweep", "sweep"]
