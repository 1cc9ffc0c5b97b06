"""Failure figures from an incident log."""

from app.reading.incidents.estimation import DateOrder, Estimate, NodeEstimate, estimate

__all__ = ["DateOrder", "Estimate", "NodeEstimate", "estimate"]
