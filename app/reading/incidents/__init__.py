"""Failure figures from an incident log."""

from app.reading.incidents.estimation import Estimate, NodeEstimate, estimate
from app.reading.incidents.moments import DateOrder

__all__ = ["DateOrder", "Estimate", "NodeEstimate", "estimate"]
