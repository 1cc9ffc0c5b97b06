"""Replications, the rules for when to stop, confidence intervals and the report."""
