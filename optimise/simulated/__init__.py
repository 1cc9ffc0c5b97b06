"""The best weights where only simulation can tell: a search on common random numbers."""
