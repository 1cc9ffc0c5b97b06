"""Failure figures from an incident log."""

from app.reading.dates import DateOrder
from app.reading.incidents.estimation import Estimate, estimate
from app.reading.incidents.figures import NodeEstimate
from app.reading.incidents.intervals import Window

__all__ = ["DateOrder", "Estimate", "NodeEstimate", "Window", "estimate"]
