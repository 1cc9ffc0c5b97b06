"""A released import path. The code is in `optimise.planning`."""

from optimise.planning.headroom import Headroom, NoHeadroom, headroom

__all__ = ["Headroom", "NoHeadroom", "headroom"]
