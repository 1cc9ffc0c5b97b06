"""Which rule and which weights should this balancer use?"""

from optimise.recommendation.answer import Alternative, Performance, Recommendation
from optimise.recommendation.course import RULES, recommend

__all__ = ["RULES", "Alternative", "Performance", "Recommendation", "recommend"]
