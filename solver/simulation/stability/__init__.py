"""Overload that is known before a run, and overload that only a run shows."""
