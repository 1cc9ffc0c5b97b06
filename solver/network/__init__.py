"""Stages in series, with overtaking and feedback (Thomas 1997, chapters 6 and 7)."""
