"""A system's figures from a log of its requests."""
