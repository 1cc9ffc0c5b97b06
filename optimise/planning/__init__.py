"""Questions that take many answers: sweeps, headroom and sensitivities."""

# Of a sweep. The options quote it, and need not load the sweep for that.
MAX_POINTS = 1_000
