"""A released import path. The code is in `optimise.planning`."""

from optimise.planning.sensitivity import with_sensitivities

__all__ = ["with_sensitivities"]
