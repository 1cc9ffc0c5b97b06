"""Which weights are best?"""

from optimise.weights import optimise

__all__ = ["optimise"]
