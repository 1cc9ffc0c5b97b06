"""The best weights of one pool, by analysis."""
