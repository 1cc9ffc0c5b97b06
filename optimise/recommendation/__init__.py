"""Which rule and which weights should this balancer use?"""

from optimise.recommendation.answer import Alternative, Performance, Recommendation

__all__ = ["Alternative", "Performance", "Recommendation"]
