"""Failure figures from an incident log."""

from app.reading.incidents.estimation import Estimate, estimate
from app.reading.incidents.figures import NodeEstimate
from app.reading.incidents.moments import DateOrder, Window

__all__ = ["DateOrder", "Estimate", "NodeEstimate", "Window", "estimate"]
