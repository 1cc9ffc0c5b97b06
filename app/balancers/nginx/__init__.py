"""nginx: an `upstream`, and the directives of the `location` that uses it."""
