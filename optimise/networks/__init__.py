"""The best weights of a network of stages, by analysis."""
