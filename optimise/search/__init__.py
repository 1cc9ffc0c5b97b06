"""Local searches on weights. They know nothing of how a system is solved."""
