"""Limits on the weights: `max_load`, `survive`, `min_share` and each node's `max_rate`."""

from optimise.limits.feasibility import stage_limits
from optimise.limits.shares import Limits, StageLimits, hold, nearest_within

__all__ = ["Limits", "StageLimits", "hold", "nearest_within", "stage_limits"]
