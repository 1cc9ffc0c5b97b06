"""The best routing table of one pool, by analysis."""
