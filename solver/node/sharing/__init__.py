"""A node whose jobs slow each other down: one with `slowdown` or `cores`."""
