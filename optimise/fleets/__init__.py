"""Which fleet, at which weights, meets a target at the least cost?"""

from optimise.fleets.answer import Cheapest, Comparison, Fleet
from optimise.fleets.course import cheapest

__all__ = ["Cheapest", "Comparison", "Fleet", "cheapest"]
